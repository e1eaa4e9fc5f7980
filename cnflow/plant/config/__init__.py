"""plant.toml, and the plant and machines that it describes."""

from cnflow.plant.config.reading import read_plant

__all__ = ["read_plant"]
