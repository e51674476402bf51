"""Train from a LightningCLI file: ``python examples/cli.py fit --config configs/demo.yaml``."""

from lightning.pytorch.cli import LightningCLI

if __name__ == "__main__":
    LightningCLI()
