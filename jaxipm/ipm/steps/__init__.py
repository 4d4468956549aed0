"""The ways to take a step: line searches, restoration and trust regions."""
