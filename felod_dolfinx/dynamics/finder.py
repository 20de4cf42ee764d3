"""The choice among the ways to the lowest modes: elimination, the cycle and Lanczos's method."""

import contextlib
import functools

import numpy as np

from felod_dolfinx.dynamics.cycle import CycleInverse
from felod_dolfinx.dynamics.hats import GradedHats
from felod_dolfinx.dynamics.ideal import first_hats, ideal_modes
from felod_dolfinx.dynamics.iterated import iterated_modes
from felod_dolfinx.dynamics.krylov import krylov_modes
from felod_dolfinx.dynamics.modes import FREQUENCY_TOLERANCE, Modes, Unsuited
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.runtime.exceptions import IndefiniteError, SolverError
from felod_dolfinx.runtime.progress import Stages

#: The cycle finds the modes of a response to this tolerance.
_ROUGHLY = 0.025


class ModeFinder:
    """Finds modes of a pencil in the cheapest way. The methods are collective.

    Attributes:
        begin: Begins a stage of the progress.
    """

    def __init__(self, pencil: Pencil, begin: Stages) -> None:
        self._pencil, self.begin = pencil, begin
        self._hats = functools.lru_cache(1)(functools.partial(first_hats, pencil))
        self._cycle: CycleInverse | None = None
        self._stall = (
            ""
            if pencil.suits_hats and pencil.components <= costs.MOST_COMPONENTS
            else "needs values at points, with a mass"
        )

    def _costs(self, count: int) -> dict[str, float]:
        """Return those of the ways that are open, ascending."""
        pencil, estimates, found = self._pencil, self._pencil.estimates, {}
        if pencil.can_factorise:
            found["lanczos"] = estimates.by_lanczos(count)
        if pencil.can_factorise and pencil.suits_hats:
            hats = self._hats(count).count
            if hats <= costs.most_hats(count, pencil.size):
                found["elimination"] = cost = estimates.by_elimination(count, hats)
                if cost < costs.QUICK_MODES:
                    return {"elimination": cost, "lanczos": found["lanczos"]}
        if not self._stall and (pencil.x.shape[1] == 3 or not found):
            found["cycle"] = estimates.by_cycle(count, pencil.is_rough)
        return dict(sorted(found.items(), key=lambda each: each[1]))

    def cost(self, count: int) -> float:
        """Return that of so many modes."""
        return next(iter(self._costs(count).values()), np.inf)

    def _inverse(self, count: int) -> CycleInverse:
        self._cycle = self._cycle or CycleInverse(self._pencil, count)
        return self._cycle

    def count_below(self, value: float, budget: float = np.inf) -> int:
        """Count the eigenvalues below a value, or estimate that if the cycle is to find them.

        Raises:
            Unsuited: If a response would cost more than the budget in any case.
        """
        pencil = self._pencil
        guess = int(np.clip(pencil.guess_below(value), 1, pencil.most_modes(any_share=True)))
        if self.cost(1) + pencil.estimates.reduced_response(1, 0, 0) > budget / 2:
            raise Unsuited("it costs less than a coarse space", is_usual=True)
        if next(iter(self._costs(guess)), "") == "cycle":
            with contextlib.suppress(Stalled, SolverError, IndefiniteError):
                return self._inverse(guess).count_below(value, guess)
        return pencil.count_below(value) if pencil.can_factorise else guess

    def modes(
        self, count: int, tolerance: float | None = None, *, any_share: bool = False
    ) -> Modes:
        """Return the lowest modes, with their frequencies to a relative tolerance.

        With none they are for a response, which sharpens them itself as far as it needs.

        Raises:
            Unsuited: If no way pays, or with `any_share` of all modes, if none is open.
        """
        pencil = self._pencil
        if count > pencil.most_modes(any_share=any_share):
            raise Unsuited(
                f"the band is too high for a coarse space to pay: it has {count} of the "
                f"{pencil.size} modes"
            )
        ways, rough, tolerance = (
            self._costs(count),
            tolerance or _ROUGHLY,
            tolerance or FREQUENCY_TOLERANCE,
        )
        for way in ways:
            if way == "lanczos":
                return krylov_modes(pencil, count, tolerance, self.begin(f"{count} fine modes"))
            if way == "elimination":
                found = self._eliminated(self._hats(count), count, tolerance, ways["lanczos"])
            else:
                found = self._iterated(count, rough)
            if found is not None:
                return found
        raise Unsuited(f"a factor is too large, and the cycle {self._stall}")

    def _eliminated(
        self, hats: GradedHats, count: int, tolerance: float, budget: float
    ) -> Modes | None:
        """Add hats only while a further try costs less than the budget."""
        pencil, most = self._pencil, costs.most_hats(count, self._pencil.size)
        budget = max(budget, costs.QUICK_MODES)
        while most > hats.count and pencil.estimates.by_elimination(count, most) > budget:
            most = max(hats.count, int(0.9 * most))
        return ideal_modes(hats, count, tolerance, most, self.begin)

    def _iterated(self, count: int, tolerance: float) -> Modes | None:
        try:
            return iterated_modes(self._pencil, self._inverse(count), count, tolerance, self.begin)
        except (Stalled, SolverError, IndefiniteError) as error:
            self._stall = str(error) if isinstance(error, Stalled) else "needs a positive stiffness"
            self._cycle = None
            return None
