"""From x_n to its cuts. A method keeps no state, does no I/O and decides no stop."""

from functools import partial

from ..parallel.instance import Instance
from . import banach, earlier
from .accelerated import accelerated
from .hybrid import hybrid
from .step import Method

METHODS = {
    "accelerated": Method(accelerated, extra_cuts=True),
    "hybrid": Method(hybrid),
    "nakajo-takahashi": Method(earlier.nakajo_takahashi, earlier.nakajo_takahashi_objection, forgets=True),
    "duan": Method(earlier.duan, earlier.duan_objection, period=lambda instance: max(1, instance.mappings.size)),
    "anh-hieu": Method(earlier.anh_hieu, earlier.anh_hieu_objection),
}


def method_for(name: str, instance: Instance, is_r_given: bool = False) -> Method:
    if instance.space.p != 2:
        return banach.METHODS.get(name, banach.HILBERT_ONLY)
    if name == "accelerated" and is_r_given:
        return METHODS[name]._replace(step=partial(accelerated, chooses_r=False))
    return METHODS[name]
