"""The same as the installed `ntfas-train`. See `python train.py --help`."""

from ntfas_torch.cli.train import main

if __name__ == "__main__":
    main()
