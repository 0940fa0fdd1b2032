"""Training: its config, the LightningModule, the estimation that follows it, and the run as a whole."""
