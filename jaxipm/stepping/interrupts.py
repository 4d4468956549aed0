"""A Ctrl-C is never lost.

Python raises it in whatever code is running. A finaliser or JAX's callback for the garbage collector drops it, and a
callback from compiled code turns it into another error. So what the handler raises is noted, and raised again.
"""

# The wrappers in `signal` look each handler up in an enum, which costs several times what the system call does.
import _signal  # type: ignore[import-not-found]
import functools
import sys
import threading
from collections.abc import Callable
from signal import SIGINT
from types import FrameType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class _Watch(threading.local):
    """Stands in for the handler of SIGINT. Only the main thread has signals, so only there is anything noted."""

    active = False
    raised: BaseException | None = None
    hook: Any = None
    """The `sys.unraisablehook` to put back."""
    frame: FrameType | None = None
    """The one that was running when a finaliser dropped the interrupt."""

    def handle(self, handler: Any, number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            if self.active:
                self.raised = error
                if self.hook is None:
                    self.hook, sys.unraisablehook = sys.unraisablehook, self.dropped
            raise

    def dropped(self, unraisable: Any) -> None:
        """Tracing may go on for seconds before the next `check`. A profile function can raise sooner."""
        if self.raised is None or unraisable.exc_value is not self.raised:
            (self.hook or sys.__unraisablehook__)(unraisable)
        elif sys.getprofile() is None:
            self.frame = sys._getframe(1)
            sys.setprofile(self.resume)

    def resume(self, frame: FrameType, event: str, _: Any) -> None:
        """Any other frame may be that of the next finaliser, which must be left to run."""
        if frame is self.frame and event.endswith("return") and self.active:
            check()

    def release(self) -> None:
        if sys.getprofile() == self.resume:
            sys.setprofile(None)
        if sys.unraisablehook == self.dropped:
            sys.unraisablehook = self.hook
        self.hook = self.frame = None


_watch = _Watch()


def check() -> None:
    """Raise what the handler has raised, if the call has gone on in spite of it."""
    if _watch.raised is not None:
        raise _watch.raised


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """If the handler of SIGINT raises during a call, so does the call."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        handler = _signal.getsignal(SIGINT)
        if _watch.active or not callable(handler):
            return function(*args, **kwargs)
        ours = functools.partial(_watch.handle, handler)
        try:
            _watch.active = True
            try:  # noqa: SIM105
                _signal.signal(SIGINT, ours)
            except ValueError:  # Not the main thread.
                pass
            return function(*args, **kwargs)
        finally:
            raised, _watch.raised, _watch.active = _watch.raised, None, False
            try:
                if raised is not None:
                    _watch.release()
            finally:
                # The user may have installed another handler meanwhile.
                if _signal.getsignal(SIGINT) is ours:
                    _signal.signal(SIGINT, handler)
            if raised is not None and raised is not sys.exception():
                raise raised

    return call
