"""states.h5: the fields of a run's state."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.writing import to_toml
from npss_mpi.driver.state import RunState
from npss_mpi.io.fields import Field
from npss_mpi.io.states import (
    STATES,
    auxiliary_fields_of,
    datasets_of,
    fields_of,
    stored_fields,
    write_states,
)
from npss_mpi.multilevel.basin import Basin, Lift
from npss_mpi.physics.capabilities import AuxiliaryFields
from npss_mpi.physics.heterogeneity import Heterogeneity
from npss_mpi.search.multistep import Step
from npss_mpi.stages.pathway import Pathway
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.saddle import Saddle
from npss_mpi.stages.trace import Curve, Traces
from npss_mpi.structure.nucleus import difference, envelope

PEAKS = 1500


class States:
    """The content of states.h5. Fields are made one at a time, as they are written."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._space = problem, problem.system.space
        self._fields: dict[str, Field] = {}
        self._tables: dict[str, Any] = {}
        self._links: dict[str, str] = {}

    def _add(self, name: str, vector: Callable[[], Array]) -> None:
        fields, links = fields_of(name, self._problem.system, vector)
        self._fields |= fields | auxiliary_fields_of(name, self._problem.system, vector)
        self._links |= links

    def _link(self, name: str, to: str) -> None:
        system = self._problem.system
        fields = list(stored_fields(system))
        if isinstance(system, AuxiliaryFields):
            fields += system.auxiliary_fields(is_stationary=False)
        self._links.update(zip(datasets_of(name, fields), datasets_of(to, fields), strict=True))

    def add_state(self, name: str, x: Array) -> None:
        """Add a state, and a table of the wavevector and the amplitude of its strongest waves."""
        self._add(f"/{name}/u", lambda: x)
        indices, values = self._space.peaks(self._problem.system.density_of(x), PEAKS)
        self._tables[f"/{name}/peaks"] = np.vstack(
            [self._space.box.basis @ indices, np.abs(values)]
        ).T

    def add_potential(self, potential: Heterogeneity) -> None:
        for name, values in potential.datasets.items():
            self._fields[name] = Field.on(self._space, values.view)

    def add_saddle(self, saddle: Saddle, mode: Array, parent: Array) -> None:
        space, energy = self._space, self._problem.system
        self.add_state("saddle", saddle.x)
        self._add("/saddle/mode", lambda: mode)
        self._fields["/saddle/envelope"] = Field.on(
            space, lambda: envelope(energy, difference(energy, saddle.x, parent))
        )
        self._tables["/saddle/centre"] = saddle.nucleus.centre

    def add_pathway(
        self, lift: Lift, pathway: Pathway, steps: list[Step], has_product: bool
    ) -> None:
        self._tables["/pathway/place"] = pathway.profile.places
        self._tables["/pathway/height"] = np.array(pathway.profile.heights) * self._space.box.volume
        self._tables["/pathway/step_place"] = [step.place for step in steps]
        for number, step in enumerate(steps if steps[1:] else []):
            if step.x is None:
                self._link(f"/pathway/steps/{number:04d}", "/saddle/u")
            else:
                self._add(f"/pathway/steps/{number:04d}", step.x.view)
        if not self._problem.case.path.keep_images:
            return
        known = {0: "/parent/u", pathway.top: "/saddle/u"}
        if has_product and not pathway.is_deep:
            known[len(pathway.images)] = "/product/u"
        for number in {*range(len(pathway.images)), *known}:
            name = f"/pathway/images/{number:04d}"
            if number in known:
                self._link(name, known[number])
            else:
                self._add(name, partial(lift, pathway.images[number]))

    def add_curve(self, lift: Lift, curve: Curve, traces: Traces) -> None:
        self._tables["/path/arc_length"], self._tables["/path/energy"] = curve.arcs, curve.energies
        self._tables["/path/frame_arc_length"] = [frame.arc for frame in curve.frames]
        for number, frame in enumerate(curve.frames):
            name = f"/path/frames/{number:04d}"
            trace = {"backward": traces.backward, "forward": traces.forward}.get(frame.source)
            if trace:
                self._add(name, partial(lift, trace.frames[frame.number]))
            else:
                self._link(name, f"/{frame.source}/u")

    def write(self, folder: Path) -> None:
        case = self._problem.case
        write_states(
            folder / STATES,
            self._space,
            to_toml(case),
            self._fields,
            self._tables,
            self._links,
            case.run.hdf5,
        )


def store_states(
    folder: Path, problem: Problem, state: RunState, basin: Callable[[], Basin]
) -> None:
    if state.parent is None:
        return
    states = States(problem)
    (saddle, certificate) = state.reported()
    states.add_state("parent", state.parent.x)
    if problem.system.potential:
        states.add_potential(problem.system.potential)
    if saddle:
        states.add_saddle(saddle, (certificate or saddle).mode, state.parent.x)
    if saddle and state.pathway and state.steps:
        lift = Lift(basin(), saddle.x)
        states.add_pathway(lift, state.pathway, state.steps.steps, state.product is not None)
        if state.curve and state.traces:
            states.add_curve(lift, state.curve, state.traces)
    if state.product:
        states.add_state("product", state.product.x)
    states.write(folder)
