"""Recording the calls of compiled functions, as calibration and sensitivities do."""

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from robustq._xla.compiled import compiled
from robustq._xla.tracing import recording


def test_a_function_that_is_first_met_in_a_record_keeps_no_tracer():
    @compiled(looped=True)
    def doubled(number):
        return 2 * number

    three = jnp.asarray(3.0, float)
    record = jax.make_jaxpr(recording(lambda number: doubled(number)))(three)
    assert jaxpr_as_fun(record)(three) == [6] and doubled(three) == 6
