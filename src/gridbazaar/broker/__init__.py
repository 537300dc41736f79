"""The market over ZeroMQ: the broker, its peers, and what starts and deploys them."""
