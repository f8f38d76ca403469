"""Collects groups' results into the stored tables."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from epochfit.flags import Flag
from epochfit.inference.group import GroupResult
from epochfit.inference.member_rows import MemberRows, Row, coverage_flags
from epochfit.inference.stamp_rows import stamp_rows
from epochfit.interfaces.format import fits_schema, samples_schema, stamps_schema
from epochfit.scene.cutting import Cutout
from epochfit.scene.job import Job


class Records:
    """Collects a batch's rows."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._samples: dict[str, list[Row]] = {label: [] for label in job.descriptions}
        self._fits: dict[str, list[Row]] = {label: [] for label in job.descriptions}
        self._stamps: list[Row] = []

    def add(self, result: GroupResult, ids: Sequence[str], failed: bool = False) -> None:
        """Every member's rows. `failed` says that the whole group's fit raised an exception."""
        job, cutout, rows = self._job, result.cutout, []
        fitted = result.fitted and MemberRows(result.fitted, job.descriptions, job.config.seed, ids)
        for member, row in enumerate(cutout.group.rows.tolist()):
            identity, coverage = (
                self._identity(cutout, member),
                coverage_flags(cutout, member, len(job.bands)),
            )
            for label in job.descriptions:
                record, flags, samples = {"n_draws": 0}, {Flag.NOT_FITTED}, list[Row]()
                if (failed and label in job.labels(row)) or (member, label) in result.failures:
                    flags.add(Flag.FAILED)
                elif fitted and fitted.has(member, label):
                    record, flags, samples = fitted.of(member, label)
                flags |= coverage
                record |= identity | {flag.column: flag in flags for flag in Flag}
                rows.append((label, record, [identity | columns for columns in samples]))
        stamps = stamp_rows(result, job.config.fit.save_offsets)
        # Nothing is kept until all of it is known, so an exception leaves no partial source.
        for label, fit, samples in rows:
            self._fits[label].append(fit)
            self._samples[label] += samples
        self._stamps += stamps

    def _identity(self, cutout: Cutout, member: int) -> Row:
        sources, row = self._job.survey.sources, int(cutout.group.rows[member])
        axes = ("ra", "dec") if sources.pixel_scale is None else ("x", "y")
        epoch = cutout.placements[member].epoch
        return {
            "row": row,
            "group": cutout.group.number,
            "epoch": epoch if np.isfinite(epoch) else None,
            **{f"listed_{axis}": sources.positions[row, i] for i, axis in enumerate(axes)},
        }

    def tables(self) -> tuple[dict[str, pa.Table], dict[str, pa.Table], pa.Table]:
        """The samples and the fits, by label, and the stamps."""
        ids, samples, fits = self._job.survey.sources.ids, {}, {}
        for label, description in self._job.descriptions.items():
            samples[label] = _table(
                samples_schema(description, ids.type), self._samples[label], ids
            )
            rows = [record | {"id": ids[record["row"]].as_py()} for record in self._fits[label]]
            fits[label] = pa.Table.from_pylist(rows, fits_schema(description, ids.type))
        return samples, fits, _table(stamps_schema(ids.type), self._stamps, ids)


def _table(schema: pa.Schema, parts: Sequence[Row], ids: pa.Array) -> pa.Table:
    """Each part is some rows of one source: scalars, lists, or arrays that lead with the row."""
    if not parts:
        return schema.empty_table()
    sizes = [len(part["weight" if "weight" in part else "exposure"]) for part in parts]
    columns = [ids.take(np.repeat([part["row"] for part in parts], sizes))]
    for column in list(schema)[1:]:
        values = [part[column.name] for part in parts]
        if isinstance(values[0], list):
            columns.append(pa.array([item for own in values for item in own], column.type))
        elif np.ndim(values[0]) == 2:
            lengths = np.repeat([own.shape[1] for own in values], sizes)
            flat = np.concatenate([own.ravel() for own in values], dtype=np.float32)
            columns.append(pa.ListArray.from_arrays(np.append(0, np.cumsum(lengths)), flat))
        else:
            flat = np.concatenate(values) if np.ndim(values[0]) else np.repeat(values, sizes)
            columns.append(pa.array(flat, from_pandas=True).cast(column.type, safe=False))
    return pa.Table.from_arrays(columns, schema=schema)
