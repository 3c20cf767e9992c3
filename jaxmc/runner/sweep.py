"""Runs every method on every problem, going on from whatever an earlier run finished."""

import contextlib
import importlib.util
import sys
import time
from typing import Any

import jax
from jax.sharding import Mesh

from jaxmc.draws import Status
from jaxmc.runner import cluster, report
from jaxmc.runner.config import Config
from jaxmc.runner.drawing import Arrays, Drawing, join
from jaxmc.runner.errors import RunnerError, missing_module
from jaxmc.runner.folder import SUMMARY, UNFINISHED, Folder, difference, jsonable
from jaxmc.runner.plan import Job, Plan, planned

CHECKPOINT_SECONDS = 30.0


def check(config: Config, mesh: Mesh, folder: Folder) -> str:
    """Everything short of compiling and writing."""
    with planned(config) as plan:
        folder.stored_summary(plan.identity)
        for job in plan.jobs:
            with job.case.blamed():
                Drawing(job, config.block, mesh).check()
    return f"{len(plan.jobs)} results from {sum(map(_size, plan.jobs)):,} draws"


def _size(job: Job) -> int:
    return job.case.problem.instances * job.case.problem.draws


def _checkpoint(job: Job) -> str:
    return f"{UNFINISHED}/{job.name}.npz"


def _draw(drawing: Drawing, folder: Folder, progress: Any) -> Arrays | None:
    """The draws of a job, on the writer. A long job saves its blocks from time to time."""
    checkpoint = _checkpoint(drawing.job)
    rounds: list[Arrays] = []

    def resume() -> int:
        rounds.extend(filter(None, [folder.load(checkpoint)]))
        return sum(len(part["status"]) for part in rounds)

    cluster.each(drawing.check)
    done, saved = cluster.on_writer(resume), time.monotonic()
    progress.update(drawing.draws_in(done))
    for arrays in drawing.rounds(done):
        before, done = done, done + len(arrays["status"])
        progress.update(drawing.draws_in(done) - drawing.draws_in(before))
        if cluster.is_writer():
            rounds.append(arrays)
            if time.monotonic() - saved >= CHECKPOINT_SECONDS and done < drawing.blocks:
                folder.save(checkpoint, join(rounds))
                saved = time.monotonic()
    return drawing.assemble(join(rounds)) if rounds else None


class _Results:
    """The writer's record of the finished jobs."""

    def __init__(self, folder: Folder, jobs: list[Job], environment: dict) -> None:
        self.folder, self.jobs, self.environment = folder, jobs, environment
        self.rows: dict[str, dict] = {}

    def recover(self) -> list[str]:
        """The names of the finished jobs. The files decide: the summary may be one behind."""
        stored = {row["file"]: row for row in self.folder.summary.get("results", [])}
        for job in self.jobs:
            if arrays := self.folder.load(report.draws_file(job)):
                row = stored.get(report.draws_file(job))
                self.rows[job.name] = row or jsonable(report.row(job, arrays) | {"seconds": None})
        self._save()
        return list(self.rows)

    def add(self, job: Job, arrays: Arrays, seconds: float) -> None:
        self.folder.save(report.draws_file(job), arrays)
        (self.folder.path / _checkpoint(job)).unlink(missing_ok=True)
        # A run may go on with other software or hardware than it started with.
        moved = {k: v for k, v in self.environment.items() if v != self.folder.summary[k]}
        self.rows[job.name] = jsonable(report.row(job, arrays) | {"seconds": seconds} | moved)
        self._save()

    def _save(self) -> None:
        rows = [self.rows[job.name] for job in self.jobs if job.name in self.rows]
        self.folder.update(complete=len(rows) == len(self.jobs), results=rows)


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
        results = _Results(folder, plan.jobs, environment)

        def claim() -> list[str]:
            stack.enter_context(folder.claimed(plan.identity, environment))
            return results.recover()

        finished = set(cluster.on_writer(claim))
        waiting = [job for job in plan.jobs if job.name not in finished]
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
                with job.case.blamed():
                    arrays = _draw(Drawing(job, config.block, mesh), folder, progress)
                if arrays:
                    results.add(job, arrays, round(time.monotonic() - start, 2))
                # A process can map only so many compiled programs.
                jax.clear_caches()
        return cluster.on_writer(lambda: _present(plan, folder))
