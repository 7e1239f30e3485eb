"""The same as the installed `ntfas-evaluate`. See `python evaluate.py --help`."""

from ntfas_torch.cli.evaluate import main

if __name__ == "__main__":
    main()
