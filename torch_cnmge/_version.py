"""The release. A checkpoint's inner state is used only by the release that wrote it."""

__version__ = "0.3.0"
