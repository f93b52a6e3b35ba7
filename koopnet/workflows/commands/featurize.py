"""``featurize``: descriptors, computed once."""

from dataclasses import dataclass

from koopnet.data import save_dataset
from koopnet.descriptors import Descriptor
from koopnet.report.sentences import count
from koopnet.workflows.data_source import DataSource
from koopnet.workflows.job import Job


@dataclass(frozen=True)
class Settings:
    data: DataSource
    descriptor: Descriptor | None


def run(job: Job, settings: Settings) -> None:
    data = settings.data.load(settings.descriptor, job.resources)
    save_dataset(data, job.folder / "features.h5")
    print(
        f"{count(len(data.snapshots), 'snapshot')}, "
        f"{count(len(data), 'orbital')} ({len(data.labelled())} labelled), "
        f"{count(len(data.columns), 'feature')}: {job.destination / 'features.h5'}"
    )
