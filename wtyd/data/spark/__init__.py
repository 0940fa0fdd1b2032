"""Order logs in Spark. They stay on the executors, which read them as Arrow batches and know nothing of models."""
