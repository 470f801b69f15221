"""Things that change the clipping threshold or the batch size as a run goes on."""
