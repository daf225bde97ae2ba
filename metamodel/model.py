"""A fitted model: the metamodels of one fab with their scores, kept in one JSON file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol, get_args

from pydantic import Field

from fabsim.campaign.changes import fab_change
from fabsim.campaign.design import check_release
from fabsim.campaign.manifest import plain
from fabsim.campaign.records import damaged, read_record, write_record
from fabsim.engine.version import behaviour_change, stored_fab_today
from fabsim.errors import InputError, suggest, warn
from fabsim.fab.model import Fab
from fabsim.fab.schema import Frozen
from fabsim.sampling import Release, Sampler
from metamodel.scoring import Errors, HeldOutScore

Method = Literal["flow", "moments"]
METHODS: tuple[Method, ...] = get_args(Method)
"""In order of preference where no held-out plan tells them apart."""

MODEL_FILE = "model.json"
_CLASSES = {"flow": "FlowModel", "moments": "MomentsModel"}
_REMEDY = "make it again with `fabplan fit`"

Load = Annotated[float, Field(ge=0)]


class Metamodel(Protocol):
    """What a model needs of each of its metamodels."""

    def sampler(self, release: Release) -> Sampler: ...
    def summary(self) -> str: ...
    def to_dict(self) -> dict[str, Any]: ...


class CampaignSource(Frozen):
    """The campaign that a model was fitted to.

    Attributes:
        replications: Those that were finished, of `target`.
        engine: The version of the simulator's behaviour.
        load: The bottleneck's utilisation that its profiles plan lay in this range 90% of the time.
    """

    digest: str
    replications: int
    target: int
    seed: int
    engine: str
    load: tuple[Load, Load]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model:
    """Fast stand-ins for the simulator of one fab. Make one with `fit` or `load_model`.

    Attributes:
        fab: The fab that it was fitted to.
        source: The campaign that it was fitted to.
        metamodels: Those that could be fitted, by method.
        skipped: Why each of the others could not.
        scores: Each metamodel's errors on held-out plans, by release mode.
        accepted: The changed fabs for which `validate` found that it holds, each as
            ``fingerprint:method:release``. A bare fingerprint stands for all methods and modes.
    """

    fab: Fab
    source: CampaignSource
    metamodels: Mapping[Method, Metamodel]
    skipped: Mapping[Method, str]
    scores: tuple[HeldOutScore, ...] = ()
    accepted: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Model of {self.fab.name!r}: {', '.join(self.metamodels)}>"

    def is_for(self, fab: Fab, method: str | None = None, release: Release | None = None) -> bool:
        """Whether the model was fitted to `fab`, or validated for it. See `check_fab`."""
        if fab.fingerprint in (self.fab.fingerprint, *self.accepted):
            return True
        if fab.fingerprint == self._fab_beside(fab).fingerprint:
            return True
        if release is not None:
            method = method or self.best(release)
        return any(entry in self.accepted for entry in _entries(fab, method, release))

    def _fab_beside(self, fab: Fab) -> Fab:
        return stored_fab_today(self.source.engine, self.fab, fab)

    def check_fab(
        self, fab: Fab, method: str | None = None, release: Release | None = None
    ) -> None:
        """Raise `InputError` unless the model is for `fab`. Its name and WIP do not matter.

        Args:
            fab: The fab that it was fitted to, or a changed one that `validate` has accepted.
            method: The metamodel that will be used; by default the `best` for `release`.
            release: The release mode that will be used. Without it, any that was validated will do.
        """
        if self.is_for(fab, method, release):
            return
        if self.is_for(fab):
            used = method or self.best(release or "even")
            mode = f" with {release} releases" if release else ""
            raise InputError(
                f"the model was validated for this fab, but not its {used} metamodel{mode}; run "
                "`fabplan validate` with that --method and --release, or fit a new model"
            )
        raise InputError(
            f"the model was fitted to another fab, {self.fab.name!r} "
            f"({fab_change(self._fab_beside(fab), fab)}); fit a new one, or see with "
            "`fabplan validate` whether it still holds"
        )

    def accepting(
        self, fab: Fab, method: str | None = None, release: Release | None = None
    ) -> "Model":
        """A copy that `check_fab` lets through for `fab`, this method and mode; all by default."""
        new = _entries(fab, method, release) if method or release else [fab.fingerprint]
        return replace(self, accepted=tuple(sorted({*self.accepted, *new})))

    def score(self, method: str, release: Release = "even") -> HeldOutScore | None:
        """None if no held-out plan had this release mode."""
        matches = (s for s in self.scores if (s.method, s.release) == (method, release))
        return next(matches, None)

    def best(self, release: Release = "even") -> Method:
        """The method with the least error on the held-out plans of this release mode.

        A lead that sampling noise could explain does not count against ``flow``, whose paths
        conserve lots.
        """
        check_release(release)

        def loss(method: Method) -> float:
            score = self.score(method, release)
            if score is None:
                return 0.0
            return score.loss - (score.loss_noise if method == "flow" else 0)

        return min((method for method in METHODS if method in self.metamodels), key=loss)

    def sampler(self, method: str | None = None, *, release: Release = "even") -> Sampler:
        """A stand-in for `fabsim.Simulator`, with the same `sample`.

        Args:
            method: ``flow`` or ``moments``; by default the `best`.
            release: ``even`` or ``poisson``, as for the simulator.

        Returns:
            A `Sampler`, whose paths are in lots by interval and product.
        """
        check_release(release)
        chosen = self.best(release) if method is None else check_method(method)
        if chosen not in self.metamodels:
            raise InputError(
                f"the model has no {chosen} metamodel ({self.skipped.get(chosen, 'not fitted')}); "
                f"use the method {self.best(release)}"
            )
        return self.metamodels[chosen].sampler(release)

    def summary(self, *, equations: bool = True) -> str:
        """What was fitted and why, the equations of ``moments``, and the held-out errors."""
        source = self.source
        part = f" of {source.target:,}" if source.replications < source.target else ""
        sections = [f"Model of {self.fab.name}, from {source.replications:,}{part} replications"]
        for method in METHODS:
            if method in self.metamodels:
                options = {"equations": equations} if method == "moments" else {}
                text = self.metamodels[method].summary(**options)
                sections.append(f"== {method} ==\n{text.rstrip()}")
            elif method in self.skipped:
                sections.append(f"== {method} ==\nNot fitted: {self.skipped[method]}")
        return "\n\n".join([*sections, "\n".join(self._score_lines())])

    def as_dict(self) -> dict[str, Any]:
        """What was fitted and how well, JSON-ready; `save` stores the model itself."""
        errors: dict[str, dict[str, Any]] = {method: {} for method in self.metamodels}
        for score in self.scores:
            entry = score.model_dump(exclude={"method", "release"})
            errors.setdefault(score.method, {})[score.release] = entry
        return {
            "fab": self.fab.name,
            "replications": self.source.replications,
            "digest": self.source.digest,
            "methods": list(self.metamodels),
            "skipped": dict(self.skipped),
            "best": {release: self.best(release) for release in get_args(Release)},
            "errors": errors,
        }

    def save(self, path: str | Path) -> None:
        """Write the model as one JSON file, which `load_model` reads."""
        content = {
            "fab": plain(self.fab),
            "source": plain(self.source),
            "scores": [plain(score) for score in self.scores],
            "skipped": dict(self.skipped),
            "accepted": list(self.accepted),
            "metamodels": {method: part.to_dict() for method, part in self.metamodels.items()},
        }
        write_record(path, "model", content)

    def _score_lines(self) -> list[str]:
        lines = ["== Errors against the simulator on held-out plans: mean (worst) =="]
        row = "{:<9}{:<9}{:>6}" + "{:>17}" * 4
        lines.append(
            row.format("release", "method", "plans", "WIP", "output", "WIP spread", "output spread")
        )
        for score in (score for score in self.scores if score.mean):
            cells = [_cell(score, name) for name in Errors.model_fields]
            lines.append(row.format(score.release, score.method, score.plans, *cells))
        lines.append("The error in output is that of its running total, as a share of a week's.")
        lines += [
            f"{s.method} failed with {s.release} releases: {s.failure}"
            for s in self.scores
            if s.failure
        ]
        for release in get_args(Release):
            best = self.best(release)
            used = f"With {release} releases, {best} is used"
            if (judged := self.score(best, release)) is None:
                lines.append(f"{used}; no plan was held out to judge it.")
            elif noise := judged.noise:
                lines.append(
                    f"{used}. Sampling alone accounts for {noise.wip:.1%} in WIP and "
                    f"{noise.output:.1%} in output."
                )
        return lines


def _entries(fab: Fab, method: str | None, release: Release | None) -> list[str]:
    """The entries of `Model.accepted` for `fab`, where None stands for each method or mode."""
    return [
        f"{fab.fingerprint}:{check_method(one)}:{mode}"
        for one in ([method] if method else METHODS)
        for mode in ([release] if release else get_args(Release))
    ]


def _cell(score: HeldOutScore, name: str) -> str:
    mean, worst = (getattr(errors, name, None) for errors in (score.mean, score.worst))
    return "-" if mean is None or worst is None else f"{mean:.1%} ({worst:.1%})"


def check_method(method: str) -> Method:
    """Refuse an unknown kind of metamodel."""
    if method not in METHODS:
        raise InputError(f"unknown metamodel {method!r}; {suggest(str(method), METHODS)}")
    return METHODS[METHODS.index(method)]


def check_destination(path: str | Path) -> None:
    """Refuse a place for a model where it would take that of a fab, a table or a campaign."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file for the model, such as model.json")
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(200)
        if head and b'"fabplan-model"' not in head:
            raise InputError(f"{path}: exists and is not a model; delete it, or name another file")


class _StoredModel(Frozen):
    fab: Fab
    source: CampaignSource
    scores: tuple[HeldOutScore, ...]
    skipped: dict[Method, str]
    accepted: tuple[str, ...]
    metamodels: dict[Method, dict[str, Any]] = Field(min_length=1)


def load_model(path: str | Path, fab: Fab | None = None) -> Model:
    """Read a model that `Model.save` wrote. The file is data only: no code in it is ever run.

    Args:
        path: The file, or a folder that keeps it as model.json.
        fab: If given, refuse a model that is not for this fab.

    Returns:
        The model. `Model.sampler` draws paths from it.

    Raises:
        InputError: If the file is damaged, of a newer format, or for another fab.
    """
    if Path(path).is_dir():
        path = Path(path) / MODEL_FILE
    model = read_model(path)
    if fab is not None:
        try:
            model.check_fab(fab)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    warn_if_outdated(model, path, fab or model.fab)
    return model


def warn_if_outdated(model: Model, path: str | Path, fab: Fab) -> None:
    """Warn if `fab` is simulated differently than when the model in `path` was made."""
    if change := behaviour_change(model.source.engine, fab):
        warn(f"{path} was made with {change}; check it with `fabplan validate`, or fit a new one")


def read_model(path: str | Path) -> Model:
    """The model in a file, with no check of its fab or its age."""
    content = read_record(path, "model", _REMEDY)
    try:
        stored = _StoredModel.model_validate(content)
        metamodels = {
            method: _class_of(method).from_dict(data, stored.fab)
            for method, data in stored.metamodels.items()
        }
    except (ValueError, LookupError, TypeError, ArithmeticError) as error:
        raise damaged(path, "model", error, _REMEDY) from error
    return Model(**{**dict(stored), "metamodels": metamodels})


def _class_of(method: Method) -> Any:
    """Imported late, so that a model pays only for the kernels that it has."""
    return getattr(import_module(f"metamodel.{method}.model"), _CLASSES[method])
