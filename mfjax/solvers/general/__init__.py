"""Methods for any model. They know no queues: what they need, they ask of `Model`."""
