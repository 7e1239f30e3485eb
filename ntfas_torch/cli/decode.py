"""`ntfas-decode`: run a receiver on recorded frames."""

from ntfas_torch.allocator import lasting_imports
from ntfas_torch.cli.launch import Job, launch


def main() -> None:
    launch("decode", _run)


def _run(job: Job) -> None:
    with lasting_imports():  # imported here, so that --help is quick
        from ntfas_torch.decoding.run import decode

    decode(job.options)


if __name__ == "__main__":
    main()
