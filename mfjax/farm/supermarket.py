"""A farm of identical servers."""

from mfjax.core.runtime.tracing import Real
from mfjax.farm.model import Farm


class Supermarket(Farm):
    """The supermarket model with servers that fail and are repaired. For k ≥ 1:

        dw_k/dt = λ a_k - μ (w_k - w_{k+1}) - α w_k + β I_k
        dr_k/dt = λ b_k                     + α w_k - β I_k

    w_k and r_k are the shares of servers that work, or are failed, and hold at least k
    jobs. The routing policy gives a_k and b_k, and the repair policy I_k.

    Attributes:
        arrival_rate: λ, jobs per server and unit of time.
        service_rate: μ, of a working server.
        failure_rate: α, of a busy server.
        repair_rate: β, repair capacity per server.
        routing: Where arriving jobs go; by default `ShortestQueue(d1=2)`.
        repair: Which failed servers are repaired first; by default `OwnRepairman()`.
        service_shape: The law of a job's size, as `Hyperexponential(scv=4)`; by default
            exponential. A job that a failure interrupts resumes where it was.
        repair_shape: The same for a repair, under `OwnRepairman` or `Technicians`.
        service_speed: A `ServiceSpeed`, if the service rate depends on the queue's length.
        idle_failure_rate: Of an idle server; by default it does not fail.
        on_failure: Whether a server that fails will "keep" its jobs, the default, or "drop" them.
        buffer: The most jobs that a server holds, the one in service included. A job that
            chooses a full server is lost.

    Example:
        ```python
        model = mf.Supermarket(5, 9, 2, 5, mf.PreferWorking(d1=2), mf.SuperRepairman(d2=2))
        model.replace(repair_rate=6, d1=2.5).parameters
        ```

    Reference:
        N. Li, Q.-L. Li and Z. G. Zhang, Groups of Repairmen and Repair-based Load
        Balancing in Supermarket Models with Repairable Servers, arXiv:1703.08823.
    """

    def capacity(self) -> Real:
        return self.server_capacity()
