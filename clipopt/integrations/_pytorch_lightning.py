"""The callback for the package ``pytorch_lightning``, which refuses those of ``lightning``."""

from pytorch_lightning import Callback

from ._lightning_hooks import LightningHooks


class ClipoptCallback(LightningHooks, Callback):
    """See `clipopt.integrations.lightning.ClipoptCallback`."""
