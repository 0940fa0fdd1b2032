"""The law of the inter-transaction times (ITTs), the gaps between purchases."""
