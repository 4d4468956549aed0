"""The counter behind the GPU ceilings, on a program that is small enough to count by eye."""

import jax

from benchmarks.hlo import Module
from benchmarks.trips import Sites, Trips, prolonged

TEXT = """
%sliced (a: f64[1000,8]) -> f64[2,8] {
  %a = f64[1000,8]{1,0} parameter(0)
  %s = f64[2,8]{1,0} slice(%a), slice={[0:2], [0:8]}
  ROOT %n = f64[2,8]{1,0} negate(%s)
}

%test (t: f64[2,8]) -> pred[] {
  %t = f64[2,8]{1,0} parameter(0)
  ROOT %c = pred[] compare(%t, %t), direction=LT
}

%twice (u: f64[2,8]) -> f64[2,8] {
  %u = f64[2,8]{1,0} parameter(0)
  %v = f64[2,8]{1,0} copy(%u)
  ROOT %w = f64[2,8]{1,0} copy(%v)
}

%nothing (k: f64[2,8]) -> f64[2,8] {
  ROOT %k = f64[2,8]{1,0} parameter(0)
}

%pass (p: f64[1000,8]) -> f64[1000,8] {
  %p = f64[1000,8]{1,0} parameter(0)
  %i = s32[] constant(0)
  %head = f64[2,8]{1,0} fusion(%p), kind=kLoop, calls=%sliced
  %fixed = f64[2,8]{1,0} while(%head), condition=%test, body=%twice, backend_config={"known_trip_count":{"n":"3"}}
  %open = f64[2,8]{1,0} while(%fixed), condition=%test, body=%twice, metadata={op_name="f/site0/site1/while"}
  %rare = f64[2,8]{1,0} conditional(%i, %open, %open), branch_computations={%nothing, %twice}, op_name="f/site2/cond"
  ROOT %put = f64[1000,8]{1,0} dynamic-update-slice(%p, %rare, %i, %i)
}

ENTRY %main (x: f64[1000,8]) -> f64[1000,8] {
  %x = f64[1000,8]{1,0} parameter(0)
  ROOT %loop = f64[1000,8]{1,0} while(%x), condition=%test, body=%pass, metadata={op_name="f/site0/while"}
}
"""


def test_launches_reads_and_bytes_of_a_trip():
    module = Module(TEXT)
    cost = module.trip(module.main_loops()[-1])
    assert {one.name: runs for one, runs in cost.runs.items()} == {"%head": 1, "%v": 3, "%w": 3, "%c": 2, "%put": 1}
    assert cost.host_reads == 3
    # Sixteen numbers are read and written; the update also reads its index.
    moved = {one.name: one.moved for one in cost.runs}
    assert (moved["%head"], moved["%put"]) == (256, 260)


def test_a_whole_run_weighs_each_loop_and_branch_by_its_trips():
    """Five passes, in which the open loop makes seven trips and the rare branch is taken twice."""
    cost = Module(TEXT).whole(Trips({(0, 0): 5, (1, 0): 7, (2, 0): 3, (2, 1): 2}))
    copies, tests = 3 * 5 + 7 + 2, (5 + 1) + (7 + 5)
    expected = {"%head": 5, "%v": copies, "%w": copies, "%c": tests, "%put": 5}
    assert {one.name: runs for one, runs in cost.runs.items()} == expected and cost.host_reads == tests + 5


def test_trips_are_counted_and_their_sites_are_named_in_the_compiled_code():
    def collatz(n):
        step = jax.jit(lambda n: jax.lax.cond(n % 2 == 1, lambda: 3 * n + 1, lambda: n // 2))
        return jax.lax.while_loop(lambda n: n > 1, step, n)

    sites = Sites(collatz, 6)
    # 6, 3, 10, 5, 16, 8, 4, 2, 1.
    assert sites.counted(6) == (1, {(0, 0): 8, (1, 0): 6, (1, 1): 2})
    module = Module(jax.jit(sites.labelled).lower(6).compile().as_text())
    instructions = (one for inside in module.computations.values() for one in inside.values())
    assert {one.kind: one.site for one in instructions if one.kind in ("while", "conditional")}["while"] == 0


def test_a_sample_is_prolonged_by_its_middle_blocks():
    """The blocks take 1, 9, 4, 6 and 30 passes. Ten more would take 5 each."""
    log = [trip for passes in (1, 9, 4, 6, 30) for trip in [(0, 0), *[(1, 0)] * passes]]
    assert prolonged(log, site=0, total=15) == {(0, 0): 15, (1, 0): 100}
