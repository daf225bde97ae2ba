"""What a recursion raises in place of numbers that mean nothing."""

from fabsim.errors import InputError


class DivergenceError(InputError):
    """The difference equations left the range of possible moments.

    Attributes:
        step: The interval at which they did; negative within the warm-up.
    """

    def __init__(self, step: int, detail: str) -> None:
        super().__init__(step, detail)
        self.step, self.detail = step, detail

    def __str__(self) -> str:
        when = f"step {self.step}" + (" (in the warm-up)" if self.step < 0 else "")
        return (
            f"the raw-moment equations diverged at {when}, where {self.detail}: "
            "fit the stable form instead"
        )
