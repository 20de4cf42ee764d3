"""What LOD asks of a fine model, and the model that any assembled form gives."""
