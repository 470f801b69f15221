"""Real processes, joined by gloo on the loopback interface, that run functions on request."""

import faulthandler
import gc
import multiprocessing
import os
import sys
import traceback
from datetime import timedelta
from multiprocessing.connection import wait

import torch
import torch.distributed as dist

from tests.support import INTERPRETED
from tests.triton.faster_interpreter import speed_up_interpreter

# Each rank is forked from one process that has imported these, which takes several seconds.
PRELOADED = ["torch._dynamo", "torch.distributed.fsdp", "torch.distributed.checkpoint.state_dict"]
START_METHOD = "spawn" if sys.platform == "win32" else "forkserver"


class Ranks:
    def __init__(self, size, folder):
        self.size, self.folder, self.pipes, self.processes, self.starts = size, folder, [], [], 0

    def run(self, function, *args):
        if not self.processes:
            self._start()
        for pipe in self.pipes:
            pipe.send((function, args))
        waiting = set(self.pipes)
        while waiting:
            ready = wait(waiting, 180)
            errors = [pipe.recv() for pipe in ready] if ready else ["no answer"]
            waiting.difference_update(ready)
            if any(errors):
                self.close()  # the others may be stuck in a collective
                raise AssertionError(next(filter(None, errors)))

    def close(self):
        for process in self.processes:
            process.kill()
        self.pipes, self.processes = [], []

    def _start(self):
        context, self.starts = multiprocessing.get_context(START_METHOD), self.starts + 1
        context.set_forkserver_preload(PRELOADED)
        for rank in range(self.size):
            ours, theirs = context.Pipe()
            arguments = rank, self.size, self.folder / f"store-{self.starts}", theirs
            self.processes.append(context.Process(target=_serve, args=arguments, daemon=True))
            self.processes[-1].start()
            self.pipes.append(ours)


def _serve(rank, size, store, pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
    os.environ.update(LOCAL_WORLD_SIZE=str(size), MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    multiprocessing.current_process().daemon = False  # so that it may have loader workers
    faulthandler.enable()
    torch.set_num_threads(1)
    if INTERPRETED:
        speed_up_interpreter()
    timeout = timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{store}", timeout, world_size=size, rank=rank)
    while True:
        function, args = pipe.recv()
        os.environ["WORLD_SIZE"] = str(size)  # Lightning deletes it after a fit
        gc.freeze()  # or each full collection would walk through all that has been imported
        try:
            function(*args)
            pipe.send(None)
        except BaseException:
            pipe.send(f"rank {rank}: {traceback.format_exc()}")
