"""The mathematics, as functions of arrays. Nothing here knows of filters or back ends."""
