"""Things that change the clip level or the batch size as a run goes on."""
