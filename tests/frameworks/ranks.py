"""Real processes, joined by gloo on the loopback interface, that run functions on request."""

import faulthandler
import multiprocessing
import os
import sys
import traceback
from datetime import timedelta

import torch
import torch.distributed as dist


class Ranks:
    def __init__(self, size, folder):
        context = multiprocessing.get_context("spawn")
        self.size, self.folder, self.pipes, self.processes = size, folder, [], []
        for rank in range(size):
            ours, theirs = context.Pipe()
            arguments = rank, size, folder / "store", theirs
            self.processes.append(context.Process(target=_serve, args=arguments, daemon=True))
            self.processes[-1].start()
            self.pipes.append(ours)

    def run(self, function, *args):
        for pipe in self.pipes:
            pipe.send((function, args))
        errors = [pipe.recv() if pipe.poll(120) else "no answer" for pipe in self.pipes]
        assert not any(errors), next(filter(None, errors))

    def close(self):
        for process in self.processes:
            process.kill()


def _serve(rank, size, store, pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(size))
    os.environ.update(LOCAL_WORLD_SIZE=str(size), MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    faulthandler.enable()
    torch.set_num_threads(1)
    timeout = timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{store}", timeout, world_size=size, rank=rank)
    while True:
        function, args = pipe.recv()
        try:
            function(*args)
            pipe.send(None)
        except BaseException:
            pipe.send(f"rank {rank}: {traceback.format_exc()}")
