"""Every key of a case, with its type, range, default and meaning."""

from collections.abc import Callable
from enum import Enum
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator

from npss_mpi.case.expression import duration, number, whole
from npss_mpi.energies.catalogue import KINDS, Kind

STAGES = ("parent", "saddle", "certificate", "path", "rate")
#: The target that stands for whichever phase nucleates first.
ANY = "any"
#: The keys whose defaults follow the model's scales.
SCALED = (("search", "tolerance"), ("search", "renew_below"), ("certificate", "zero_band"))
MEANING_OF_L = (
    "The box's side is 2*pi*domain.L: at wavenumber 1, L counts wavelengths. For true lengths, "
    "write domain.edges."
)
FILE_SUFFIXES = (".h5", ".hdf5", ".npy", ".npz", ".mat", ".txt", ".csv", ".rf", ".bf")


def split_file(name: str) -> tuple[str, str] | None:
    """Return the path and the dataset of "run/states.h5:/product/u", or None for a phase's name."""
    path, colon, dataset = name.rpartition(":")
    if colon and path.lower().endswith(FILE_SUFFIXES):
        return path, dataset
    return (name, "") if name.lower().endswith(FILE_SUFFIXES) else None


def _word(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _state(value: Any) -> Any:
    if not isinstance(value, str):
        raise ValueError("must be the name of a phase or a file, in quotes")
    return value if split_file(value) else value.strip().lower()


def _field_file(value: Any) -> Any:
    if not (isinstance(value, str) and split_file(value)):
        raise ValueError(f"must name a file that ends in {', '.join(FILE_SUFFIXES)}")
    return value


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple) else [value]


def _each(convert: Callable[[Any], Any], value: Any) -> Any:
    """Return a converted value, or a list of them. A list of one is that value."""
    values = [convert(entry) for entry in _listed(value)]
    return values[0] if len(values) == 1 else values


def _ensemble(value: Any) -> Any:
    if _word(value) not in ("closed", "open"):
        raise ValueError("must be 'closed' or 'open'")
    return _word(value)


def _ensembles(value: Any) -> Any:
    return _each(_ensemble, value)


def _numbers(value: Any) -> Any:
    return _each(number, value)


def _texts(value: Any, depth: int = 0) -> Any:
    """Return a formula, or rows of them, as text. A number is a formula too."""
    if isinstance(value, list | tuple) and depth < 2:
        return [_texts(entry, depth + 1) for entry in value]
    return value if isinstance(value, str) else repr(number(value))


def _blocks(value: Any) -> Any:
    """Return a chain's blocks, each as its kind of segment and its length."""
    pairs = [_listed(block) for block in _listed(value)]
    if not all(len(pair) == 2 and _word(pair[0]) in ("a", "b") for pair in pairs):
        raise ValueError('must list each block as its kind and its length, as in ["A", 0.25]')
    return [[_word(kind).upper(), number(length)] for kind, length in pairs]


Word = BeforeValidator(_word)
Listed = BeforeValidator(_listed)
Number = Annotated[float, BeforeValidator(number)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(whole)]
Count = Annotated[Whole, Field(ge=1)]
Numbers = Annotated[list[Number], Listed]
State = Annotated[str, BeforeValidator(_state)]
FieldFile = Annotated[str, BeforeValidator(_field_file)]


def key(default: Any, meaning: str, **limits: Any) -> Any:
    return Field(default, description=meaning, **limits)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class ModelTable(Table):
    name: Annotated[
        Literal["lb", "lp", "pfc", "ok", "scft", "polynomial", "formula", "python"], Word
    ] = key(
        ...,
        '"lb", "lp", "pfc", "ok", "scft", "polynomial", "formula", or "python" for a script\'s',
    )
    tau: Number | None = key(None, "lb: the reduced temperature")
    gamma: Number | None = key(None, "lb: the cubic coefficient")
    epsilon: Number | None = key(None, "lp: minus the quadratic coefficient; ok: a wall's width")
    alpha: Number | None = key(None, "lp: the cubic coefficient")
    q1: Positive | None = key(None, "lp: the first wavenumber; default 1")
    q2: Positive | None = key(None, "lp: the second wavenumber; default 2*cos(pi/12)")
    r: Number | None = key(None, "pfc: the reduced temperature")
    sigma: Positive | None = key(None, "ok: the strength of the long-range term")
    mean: Number | None = key(None, "pfc, ok: the mean of phi, which is mean + u")
    f: Number | None = key(None, "scft: the share of A in a diblock")
    blocks: Annotated[Any, BeforeValidator(_blocks)] = key(
        None, 'scft: instead of f, any linear chain, as [["A", 0.25], ["B", 0.5], ["A", 0.25]]'
    )
    chiN: Positive | None = key(None, "scft: Flory's parameter times the chain's segments")
    asymmetry: Positive | None = key(None, "scft: b_A/b_B, at equal segment volumes; default 1")
    Nbar: Positive | None = key(None, "scft: the invariant degree of polymerisation")
    fields: Annotated[list[str], Listed] | None = key(None, 'formula: their names; default ["u"]')
    symbol: Any = key(None, "polynomial: D = symbol[0] + symbol[1] k^2 + ...; formula: D as text")
    local: Any = key(None, "polynomial: f = local[0] + local[1] u + ...; formula: f as text")
    named: dict[str, Number] | None = key(
        None, "a table of numbers, for any formulas", alias="parameters"
    )
    wavenumber: Positive | None = key(None, "|k| of the phases; default where D is least")
    pattern_field: str | None = key(
        None, "the field in which named phases form; default the softest at the wavenumber"
    )
    ensemble: Annotated[Any, BeforeValidator(_ensembles)] = key(
        "closed", '"closed" keeps the mean of u at zero; "open" leaves it free; or one per field'
    )
    mu: Annotated[Any, BeforeValidator(_numbers)] = key(
        None, "open: the chemical potential, or one per field; default the parent's own"
    )

    @field_validator("symbol", "local")
    @classmethod
    def _texts_or_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        if info.data.get("name") != "formula":
            return [number(entry) for entry in _listed(value)]
        if info.field_name == "local" and not isinstance(value, str):
            raise ValueError("must be one formula, in quotes")
        return _texts(value)

    @property
    def closed(self) -> list[bool]:
        """Whether the mean is conserved: one entry for all fields, or one for each."""
        return [word == "closed" for word in _listed(self.ensemble)]

    @property
    def is_open(self) -> bool:
        """Whether any mean is free."""
        return not all(self.closed)

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    @property
    def is_scripted(self) -> bool:
        """Whether the free energy is passed to `run`, rather than spelt out by these keys."""
        return self.kind.build is None

    def parameters(self) -> dict[str, Any]:
        """Return the keys that make up the free energy."""
        return self.model_dump(
            exclude={"name", "wavenumber", "pattern_field", "ensemble", "mu"},
            exclude_none=True,
            by_alias=True,
        )


class Domain(Table):
    dim: Whole = key(..., "2 or 3", ge=2, le=3)
    L: Annotated[list[Annotated[Positive, Field(le=1e6)]], Listed] = key(
        [], "the box is [0, 2*pi*L)^dim; one value, or one per axis"
    )
    edges: Numbers | None = key(None, "instead of L: the box's true edges, which are 2*pi*L")
    N: Annotated[list[Annotated[Whole, Field(ge=4, le=1 << 20)]], Listed] = key(
        [], "grid points; one value, or one per axis"
    )
    angles: Annotated[list[Annotated[Positive, Field(lt=180)]], Listed] | None = key(
        None, "degrees between the edges of an oblique box: one in 2D; yz, xz and xy in 3D"
    )
    accuracy: Number = key(
        0.005, "with neither L nor N: the relative error wanted of the barrier", ge=1e-6, le=0.5
    )


class Transition(Table):
    parent: State = key(..., "the parent: a phase, or a field's file", alias="from")
    to: Annotated[list[State], Listed] = key(
        [], 'the target, "any", or a list for a chain; without it the search is blind'
    )
    via: Annotated[list[State], Listed] | None = key(
        None, "competing phases to try; default the model's usual phases and the case's own"
    )
    orientation: Whole = key(0, "the target's, counted from the one of most shared modes", ge=0)
    rotation: Numbers | None = key(
        None, "of the target: degrees in 2D, a rotation vector in 3D; default most shared modes"
    )
    offset: Numbers | None = key(
        None, "shifts the target, in fractions of the edges; default in phase with the parent"
    )

    @property
    def targets(self) -> list[str]:
        """The targets that are named, which "any" is not."""
        return [name for name in self.to if name != ANY]


class PhaseTable(Table):
    cell: Annotated[list[Positive], Listed] | None = key(
        None, "L of one cell; one value, or one per axis"
    )
    edges: Numbers | None = key(None, "instead of cell: its true edges, which are 2*pi*cell")
    modes: list[list[Annotated[Whole, Field(ge=-1000, le=1000)]]] | None = key(
        None, "the waves' indices in that cell; negatives are implied", min_length=1, max_length=200
    )
    amplitudes: Annotated[list[Annotated[Any, BeforeValidator(_numbers)]], Listed] | None = key(
        None, "one per mode, with signs, or a row of them for each field; default equal"
    )
    mean: Numbers | None = key(None, "where each field's mean starts, if it is free")
    sites: list[Numbers] | None = key(
        None, "instead of modes: spheres, in fractions of the cell", min_length=1, max_length=2000
    )
    waves: list[Numbers] | None = key(
        None, "instead of a cell and its modes: true wavevectors", min_length=1, max_length=200
    )

    @property
    def wave_count(self) -> int:
        return len(self.modes or self.waves or [])


class PotentialTable(Table):
    linear: FieldFile | None = key(None, "a field's file: h(x) of the term h u")
    quadratic: FieldFile | None = key(None, "a field's file: m(x) of the term m u^2 / 2")
    shape: Annotated[Literal["spot", "wall", "slit", "formula", "file"], Word] | None = key(
        None, '"spot", "wall", "slit", "formula" or "file", which h and m scale'
    )
    formula: Annotated[str, BeforeValidator(_texts)] | None = key(
        None, "the shape, in x, y, z, pi and the model's parameters"
    )
    file: FieldFile | None = key(None, "the shape, as a field's file")
    h: Number | None = key(None, "the shape's strength in h(x)")
    m: Number | None = key(None, "the shape's strength in m(x)")
    centre: Numbers | None = key(None, "in fractions of the edges; default the box's middle")
    size: Positive | None = key(
        None, "a spot's standard deviation, a wall's thickness, a slit's gap"
    )
    edge: Positive | None = key(None, "wall, slit: the width of the faces")
    normal: Annotated[Literal["x", "y", "z"], Word] | None = key(
        None, 'wall, slit: the axis that crosses the faces; default "x"'
    )

    @property
    def is_given(self) -> bool:
        return bool(self.linear or self.quadratic or self.shape)

    @property
    def files(self) -> dict[str, str]:
        """The names of its files, by their keys."""
        names = {f"potential.{key}": getattr(self, key) for key in ("linear", "quadratic", "file")}
        return {key: name for key, name in names.items() if name}


class DefectTable(Table):
    kind: Annotated[Literal["dislocation-pair", "grain-boundary"], Word] | None = key(
        None, '"dislocation-pair" or "grain-boundary", which is built into the named parent'
    )
    separation: Numbers | None = key(
        None, "of the pair, in periods: across the stripes or lattice planes, and along them"
    )
    angle: Number | None = key(None, "between the two grains, in degrees", gt=0, lt=180)


#: The settings for a search that starts from another state than the case's own parent.
WITHOUT_DEFECT = {f"defect.{name}": None for name in DefectTable.model_fields}


class Constraint(Enum):
    """What a transition path must do, beside leaving the parent."""

    NONE = "it ends wherever its nucleus grows to"
    TARGET = "it ends in the target, though another path be lower"


class SearchTable(Table):
    method: Annotated[Literal["npss", "hisd", "string"], Word] = key(
        "npss", '"npss", "hisd", or "string"; the first two fall back on the string when they must'
    )
    stepper: Annotated[Literal["quasi-newton", "semi-implicit"], Word] = key(
        "quasi-newton", '"quasi-newton", or "semi-implicit" for the paper\'s dynamics'
    )
    tolerance: Positive | None = key(
        None, "on the root-mean-square gradient; default 1e-7 in the model's scales"
    )
    max_iterations: Count | None = key(
        None, "the budget over all attempts; default 10000, or 300000 if semi-implicit"
    )
    attempts: Count = key(8, "starts tried for a candidate before it is given up")
    candidates: Count = key(1, "sites and orientations searched; the lowest barrier is kept")
    site: Numbers | None = key(None, "the nucleus' first centre, in fractions of the edges")
    radius: Positive | None = key(None, "the radius of the first droplet's window")
    width: Positive | None = key(None, "the width of that window's wall")
    kick: Positive | None = key(None, "the paper's xi: the first push's root mean square")
    step: Positive = key(0.15, "the longest move, over the distance from the parent", le=1)
    shift: Positive | None = key(None, "sigma in the preconditioner 1/(D + sigma)")
    beta: Positive | None = key(None, "semi-implicit: a fixed step; default Barzilai-Borwein")
    zeta: Positive | None = key(None, "semi-implicit: forward Euler step for v; default LOBPCG")
    renew_below: Positive | None = key(
        None, "the paper's epsilon_lambda; default 1e-5 in the model's scales"
    )
    index: Count | None = key(None, "hisd: k of the upward search; default nullity + 1", le=50)
    start: Annotated[list[str], Listed] | None = key(
        None, "a states.h5 whose nucleus is the first guess, or two to extrapolate from"
    )
    held: bool = key(False, "constrain the path to end in the target, even if another is lower")
    coarse: bool = key(True, "do the bulk of the work on fewer modes and in a smaller box")
    seed: Whole = key(0, "for random vectors", ge=0, le=10**9)

    @property
    def constraint(self) -> Constraint:
        return Constraint.TARGET if self.held else Constraint.NONE


class CertificateTable(Table):
    zero_band: Positive | None = key(
        None, "eigenvalues within this of zero count as zero; default 1e-5 in the model's scales"
    )
    max_iterations: Count = key(3000, "the budget of eigensolver and probe")


class PathTable(Table):
    trace: bool = key(True, "trace the minimum energy path; if false, only find its ends")
    exact: bool = key(False, "in a large box too, follow steepest descent right up to the product")
    frames: Whole = key(6, "the most fields stored on each side of the saddle", ge=0, le=1000)
    spectrum: bool = key(False, "eigenvalues and angles toward the parent; the inflection point")
    keep_images: bool = key(False, "store the whole pathway, so that its bound can be checked")
    max_iterations: Count = key(100_000, "the budget of each descent")


class RateTable(Table):
    kT: Positive | None = key(None, "in the barrier's units; with it the run goes on to the rate")
    mobility: Annotated[list[Positive], Listed] = key([1.0], "M; one value, or one per field")
    dynamics: Annotated[list[Annotated[Literal["relaxing", "conserved"], Word]], Listed] | None = (
        key(None, '"relaxing" or "conserved", or one per field; default follows the ensemble')
    )
    reservoir: bool = key(False, "conserved dynamics in an open box: let the mean diffuse in")
    accuracy: Number = key(0.2, "the standard error wanted of ln J", ge=1e-3, le=100)


class RunTable(Table):
    until: Annotated[Literal["parent", "saddle", "certificate", "path", "rate"], Word] = key(
        "path", '"parent", "saddle", "certificate", "path" or "rate"; with rate.kT, default "rate"'
    )
    checkpoint_every: Annotated[float, BeforeValidator(duration)] = key(
        600.0, 'a duration such as "10m"; a bare number is seconds'
    )
    process_grid: Annotated[list[Count], Listed] | None = key(
        None, "ranks along the first two axes; default the cheapest"
    )
    exchange: Annotated[Literal["auto", "shared", "packed", "stock"], Word] = key(
        "auto", '"shared", "packed", "stock", or "auto" for the first that works'
    )
    hdf5: Annotated[Literal["auto", "turns"], Word] = key(
        "auto", '"auto" writes through MPI-IO if h5py can; "turns" one rank at a time'
    )
    report: bool = key(True, "draw report.png at the end")


class Case(Table):
    """A checked case, with defaults filled in. Make one with `load_case`."""

    model: ModelTable
    domain: Domain
    transition: Transition
    phases: dict[str, PhaseTable] = {}
    potential: PotentialTable = Field(default_factory=PotentialTable)
    defect: DefectTable = Field(default_factory=DefectTable)
    search: SearchTable = Field(default_factory=SearchTable)
    certificate: CertificateTable = Field(default_factory=CertificateTable)
    path: PathTable = Field(default_factory=PathTable)
    rate: RateTable = Field(default_factory=RateTable)
    run: RunTable = Field(default_factory=RunTable)

    @property
    def infinite(self) -> bool:
        """Whether the case has no box, and so is about the infinite system."""
        return not self.domain.L

    @property
    def last_stage(self) -> str:
        """The last stage that its tables call for, whatever `run.until` is."""
        return "path" if self.rate.kT is None else "rate"

    @property
    def follows_path(self) -> bool:
        """Whether the run goes on beyond the saddle, to its product."""
        return self.run.until in ("path", "rate")

    def tables(self) -> dict[str, Any]:
        """Return the case as the tables of a case file. Keys left to automatic choice are None."""
        tables = self.record()
        for table, name in SCALED:  # so that they follow the model, if that is changed
            if name not in getattr(self, table).model_fields_set:
                tables[table][name] = None
        return tables

    def record(self) -> dict[str, Any]:
        """Return the tables with the thresholds that are in force, as a run stores them."""
        tables = self.model_dump(by_alias=True)
        tables["model"] = {k: v for k, v in tables["model"].items() if v is not None}
        for table in (tables["domain"], *tables["phases"].values()):
            del table["edges"]  # they are L or cell by now
        for name in ("L", "N"):
            values = tables["domain"][name]
            tables["domain"][name] = values[0] if len(set(values)) == 1 else values or None
        for name in ("mobility", "dynamics"):
            values = tables["rate"][name]
            tables["rate"][name] = values[0] if values and not values[1:] else values
        targets = self.transition.to
        tables["transition"]["to"] = list(targets) if targets[1:] else next(iter(targets), None)
        return tables


TABLES: dict[str, type[Table]] = {
    "model": ModelTable,
    "domain": Domain,
    "transition": Transition,
    "phases": PhaseTable,
    "potential": PotentialTable,
    "defect": DefectTable,
    "search": SearchTable,
    "certificate": CertificateTable,
    "path": PathTable,
    "rate": RateTable,
    "run": RunTable,
}


def keys_of(table: str) -> list[str]:
    return [field.alias or name for name, field in TABLES[table].model_fields.items()]
