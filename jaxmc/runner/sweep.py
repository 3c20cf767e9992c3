"""Runs every method on every problem, going on from whatever an earlier run finished."""

import contextlib
import importlib.util
import itertools
import pathlib
import sys
import time
from typing import Any

from jax.sharding import Mesh

from jaxmc.draws import Status
from jaxmc.runner import cluster, replay, report
from jaxmc.runner.config import Config
from jaxmc.runner.drawing import Drawing, join
from jaxmc.runner.errors import RunnerError, missing_module
from jaxmc.runner.folder import SUMMARY, UNFINISHED, Folder, difference, jsonable, same_software
from jaxmc.runner.methods import Arrays
from jaxmc.runner.plan import Case, Job, Plan, planned

CHECKPOINT_SECONDS = 30.0


def check(config: Config, mesh: Mesh, folder: Folder) -> str:
    """Everything short of compiling and writing."""
    with planned(config) as plan:
        folder.stored_summary(plan.identity)
        for job in plan.jobs:
            with job.blamed():
                Drawing(job, config.block, mesh).check()
    return f"{len(plan.jobs)} results from {sum(map(_size, plan.jobs)):,} draws"


def _size(job: Job) -> int:
    return job.case.problem.instances * job.case.problem.draws


def _checkpoint(job: Job) -> str:
    return f"{UNFINISHED}/{job.name}.npz"


def _blocks(arrays: Arrays) -> int:
    return len(next(iter(arrays.values())))


def _draw(drawing: Drawing, folder: Folder, progress: Any) -> Arrays | None:
    """The draws of a job, on the writer. A long job saves its blocks from time to time."""
    checkpoint = _checkpoint(drawing.job)
    rounds: list[Arrays] = []

    def resume() -> int:
        rounds.extend(filter(None, [folder.load(checkpoint)]))
        return sum(map(_blocks, rounds))

    cluster.each(drawing.check)
    done, saved = cluster.on_writer(resume), time.monotonic()
    progress.update(drawing.draws_in(done))
    for arrays in drawing.rounds(done):
        before, done = done, done + _blocks(arrays)
        progress.update(drawing.draws_in(done) - drawing.draws_in(before))
        if cluster.is_writer():
            rounds.append(arrays)
            if time.monotonic() - saved >= CHECKPOINT_SECONDS and done < drawing.blocks:
                folder.save(checkpoint, join(rounds))
                saved = time.monotonic()
    return drawing.assemble(join(rounds)) if rounds else None


def _first_block(drawing: Drawing, folder: Folder) -> Arrays | None:
    if arrays := folder.load(report.draws_file(drawing.job)):
        return {name: array[: drawing.group, : drawing.piece] for name, array in arrays.items()}
    return {k: v[0] for k, v in (folder.load(_checkpoint(drawing.job)) or {}).items()} or None


def _replayed(case: Case, plan: Plan, config: Config, mesh: Mesh, folder: Folder) -> bool | None:
    """Whether a case's stored draws are of its target, by one job. None if that does not tell."""
    jobs = [job for job in plan.jobs if job.case is case]
    # A* keeps its draws from release to release, and `sample` is the likeliest to change them.
    jobs.sort(
        key=lambda job: (bool(job.function), {"astar": 0, "sample": 2}.get(job.method.name, 1))
    )
    for job in jobs:
        drawing = Drawing(job, config.block, mesh)
        if cluster.on_writer(lambda: bool(_first_block(drawing, folder))):  # noqa: B023
            break
    else:
        return True
    if job.function:  # A user's method need not repeat its draws.
        return None
    with case.blamed():
        fresh = {name: array[0] for name, array in next(drawing.rounds(0)).items()}

    def verdict() -> bool | None:
        repeats = job.method.name == "astar" or same_software(folder.summary, plan.identity)
        return replay.same_target(_first_block(drawing, folder) or {}, fresh, repeats)

    return cluster.on_writer(verdict)


def _verify(plan: Plan, config: Config, mesh: Mesh, folder: Folder) -> None:
    """Check the stored draws of each case whose digest does not vouch for them."""
    targets = plan.identity["targets"]
    stored = cluster.on_writer(lambda: folder.summary.get("targets", {}).get("digests"))
    unverified = []
    for at, (case, digest) in enumerate(zip(plan.own_cases, targets["digests"], strict=True)):
        if digest and stored and digest == stored[at]:
            continue
        same = _replayed(case, plan, config, mesh, folder)
        if same is None:
            unverified.append(case.label)
        elif not same:
            raise folder.refusal(f"the stored draws of {case.label} are not of today's data")
    if cluster.is_writer():
        labels = list(dict.fromkeys([*folder.summary.get("unverified", []), *unverified]))
        folder.update(targets=targets, **({"unverified": labels} if labels else {}))
        for label in labels:
            print(
                f"jaxmc: warning: {label}: the stored draws are kept, but this jaxmc could not "
                "confirm that they are of today's data. If those changed, choose another --out.",
                file=sys.stderr,
            )


class _Results:
    """The writer's record of the finished jobs."""

    def __init__(self, folder: Folder, jobs: list[Job], environment: dict) -> None:
        self.folder, self.jobs, self.environment = folder, jobs, environment
        self.rows: dict[str, dict] = {}

    def recover(self) -> list[bool]:
        """Which jobs are finished. The files decide: the summary may be one behind."""
        stored = {row["file"]: row for row in self.folder.summary.get("results", [])}
        for job in self.jobs:
            if arrays := self.folder.load(report.draws_file(job)):
                row = stored.get(report.draws_file(job))
                self.rows[job.name] = row or jsonable(report.row(job, arrays) | {"seconds": None})
        self._save()
        return [job.name in self.rows for job in self.jobs]

    def add(self, job: Job, arrays: Arrays, seconds: float) -> None:
        self.folder.save(report.draws_file(job), arrays)
        (self.folder.path / _checkpoint(job)).unlink(missing_ok=True)
        # A run may go on with other software or hardware than it started with.
        moved = {k: v for k, v in self.environment.items() if v != self.folder.summary[k]}
        self.rows[job.name] = jsonable(report.row(job, arrays) | {"seconds": seconds} | moved)
        self._save()

    def _compare(self) -> None:
        """Hold each result of a user's method against the first exact one of its case."""
        for _, jobs in itertools.groupby(self.jobs, lambda job: job.case):
            rows = [(job, self.rows[job.name]) for job in jobs if job.name in self.rows]
            exact = [r for job, r in rows if not job.function and list(r["status"]) == ["EXACT"]]
            for job, row in rows if exact else ():
                if job.function and "distance" not in row and not report.failures(row):
                    pair = (self.folder.load(each["file"]) or {} for each in (row, exact[0]))
                    far = report.distance(*pair) | {"to": exact[0]["file"]}
                    self.rows[job.name] = row | {"distance": jsonable(far)}

    def _save(self) -> None:
        self._compare()
        rows = [self.rows[job.name] for job in self.jobs if job.name in self.rows]
        self.folder.update(complete=len(rows) == len(self.jobs), results=rows)


def _with_stored_names(plan: Plan, folder: Folder) -> Plan:
    """A job keeps the file that has its number, however an older jaxmc spelled its label."""
    stems = (pathlib.PurePosixPath(row["file"]).stem for row in folder.summary.get("results", []))
    names = {stem.partition("-")[0]: stem for stem in stems}
    jobs = [job._replace(name=names.get(job.name.partition("-")[0], job.name)) for job in plan.jobs]
    return plan._replace(jobs=jobs)


def _present(plan: Plan, folder: Folder) -> str | None:
    """Print the table and draw the plots. Returns a complaint if draws are not certified."""
    rows = folder.summary["results"]
    print(report.table(plan.jobs, rows), flush=True)
    if plan.plots and importlib.util.find_spec("matplotlib") is None:
        hint = missing_module("matplotlib")
        print(f"jaxmc: no plots: {hint} The same command then adds them.", file=sys.stderr)
    elif plan.plots:
        from jaxmc.runner import plots

        folder.update(plots=plots.draw_all(plan, folder))
    print(f"Results: {folder.path / SUMMARY}", file=sys.stderr)
    failed = [item for row in rows for item in report.failures(row).items()]
    if not failed:
        return None
    worst = max(Status[name] for name, _ in failed)
    return f"{sum(n for _, n in failed)} draws are not certified. {worst.name}: {worst.remedy}"


def run(config: Config, mesh: Mesh, folder: Folder) -> str | None:
    """Returns a complaint if draws are not certified."""
    from tqdm import tqdm

    with contextlib.ExitStack() as stack:
        plans: list[Plan] = []

        def prepare() -> dict:
            plans.append(stack.enter_context(planned(config)))
            return jsonable(plans[0].identity)

        first, *others = cluster.each(prepare)
        for index, other in enumerate(others, 1):
            if change := difference(first, other):
                raise RunnerError(f"processes 0 and {index} have different configs: {change}.")
        (plan,), environment = plans, cluster.environment(mesh)
        cluster.on_writer(lambda: stack.enter_context(folder.claimed(plan.identity, environment)))
        plan = _with_stored_names(plan, folder)
        _verify(plan, config, mesh, folder)
        results = _Results(folder, plan.jobs, environment)
        finished = cluster.on_writer(results.recover)
        waiting = [job for job, done in zip(plan.jobs, finished, strict=True) if not done]
        if cluster.is_writer():
            where = f"{mesh.size} x {environment['device']['kind']}"
            print(f"{len(waiting)} of {len(plan.jobs)} results to go, on {where}.", file=sys.stderr)
        with tqdm(
            total=sum(map(_size, waiting)),
            unit=" draws",
            unit_scale=True,
            mininterval=0.1 if sys.stderr.isatty() else 10.0,
            disable=not (waiting and cluster.is_writer()),
        ) as progress:
            for job in waiting:
                progress.set_description_str(f"{job.case.label}: {job.method_label}")
                start = time.monotonic()
                with job.blamed():
                    arrays = _draw(Drawing(job, config.block, mesh), folder, progress)
                if arrays:
                    results.add(job, arrays, round(time.monotonic() - start, 2))
        return cluster.on_writer(lambda: _present(plan, folder))
