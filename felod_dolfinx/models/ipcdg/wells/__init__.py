"""The well model: how a rate loads the fine mesh, and its bore pressure."""
