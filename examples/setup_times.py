"""Servers that switch off when they are idle, and take a time to set up again."""

import jax

import mfjax as mf

jax.config.update("jax_enable_x64", True)


class SwitchedOff(mf.Supermarket):
    off_rate: float = mf.parameter(minimum=0, kw_only=True)
    setup_rate: float = mf.parameter(positive=True, kw_only=True)
    up_states = ("off",)

    def moves(self, usual, level):
        return usual | {
            "switch off": mf.Move("working", "off", self.off_rate, when="empty"),
            "set up": mf.Move("off", "working", self.setup_rate, when="busy"),
        }


farm = SwitchedOff(
    arrival_rate=5, service_rate=9, failure_rate=2, repair_rate=5, off_rate=4, setup_rate=3
)
print(mf.sensitivities(farm, measures=["off_share", "p99"]))

eq, run = mf.equilibrium(farm, servers=50), mf.simulate(farm, servers=50)
print(f"\nMean queue of 50 servers: {eq.mean_queue:.3f}, and {run.mean_queue:.3f} in a simulation")
