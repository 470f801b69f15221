"""The distributed checks, as each rank runs them."""

import math
import warnings
from collections import Counter

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.utils._python_dispatch import TorchDispatchMode

import clipopt
from clipopt._torch_compat import gathered
from tests.frameworks.distributed.on_fsdp1 import fsdp1_model
from tests.frameworks.support import (
    RECIPES,
    STEPS,
    assert_same_weights,
    batch_at,
    build_model,
    build_optimizer,
    fit,
    my_share,
    outputs_around_switches,
    plain_result,
    show_result,
)
from tests.support import scalars


def world_mesh():
    return init_device_mesh("cpu", (dist.get_world_size(),))


def sharded_model():
    model, mesh = build_model(), world_mesh()
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


class Collectives(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.seen["c10d" in func.namespace] += 1
        return func(*args, **(kwargs or {}))


def ddp(name):
    model = nn.parallel.DistributedDataParallel(build_model())
    optimizer = build_optimizer(name, model.parameters())
    fit(model, optimizer, **my_share())
    show_result(optimizer)
    assert_same_weights(model.state_dict(), plain_result(name))


def fsdp2(name, mode, backend):
    model = sharded_model()
    optimizer = build_optimizer(name, model.parameters(), clip_mode=mode, backend=backend)
    fit(model, optimizer, **my_share())
    if backend == "auto" and clipopt.fused_available():
        assert clipopt.find_clipping(optimizer).active_backend == "fused"
    show_result(optimizer)
    assert_same_weights(model.state_dict(), plain_result(name, clip_mode=mode))


def triton_on_shards(name, mode):
    """The last rank runs another backend, as it would if its kernels had failed their check."""
    model, mesh = build_model(torch.float32), world_mesh()
    fully_shard(model, mesh=mesh)
    backend = "torch" if dist.get_rank() == mesh.size() - 1 else "triton"
    optimizer = build_optimizer(name, model.parameters(), clip_mode=mode, backend=backend)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the interpreter's, on lanes that are masked out
        fit(model, optimizer, range(5), **my_share())
    show_result(optimizer)
    expected = plain_result(name, 5, torch.float32, clip_mode=mode)
    assert_same_weights(model.state_dict(), expected, tolerance=1e-5)


def fsdp2_validates_the_result_and_trains_at_x():
    found = outputs_around_switches(sharded_model(), my_share())
    torch.testing.assert_close(
        found, outputs_around_switches(build_model(), {}), rtol=0, atol=1e-12
    )


def different_meshes(name, mode):
    size = dist.get_world_size()
    line, grid = world_mesh(), init_device_mesh("cpu", (1, size))
    places = [(line, [Shard(0)]), (line, [Replicate()]), (grid, [Replicate(), Shard(1)]), None]

    def spread(tensors):
        pairs = zip(tensors, places, strict=True)
        return [
            distribute_tensor(values.clone(), *i) if i else values.clone() for values, i in pairs
        ]

    def draw():
        return [torch.randn(17, 19, dtype=torch.float64) for _ in places]

    torch.manual_seed(0)
    plain = draw()
    params = spread(plain)
    optimizers = [build_optimizer(name, tensors, clip_mode=mode) for tensors in (plain, params)]
    for step in range(STEPS):
        grads = [grad * (50 if step == 6 else 1) for grad in draw()]
        for param, grad in zip(plain + params, grads + spread(grads), strict=True):
            param.grad = grad
        optimizers[0].step()
        with Collectives() as collectives:
            optimizers[1].step()
        # An automatic SSTM gathers each matrix once, and the whitening does in each step.
        gathers = name.endswith("matrix") or (step == 0 and "sstm" in name and "auto" in name)
        assert collectives.seen[True] == 2 or gathers
    assert_same_weights(dict(enumerate(params)), dict(enumerate(plain)))


def shards_give_the_whole_sketch(backend):
    """A rare large gradient is clipped, and its sketch is then in the test for bias."""
    mesh, found = world_mesh(), []
    for how in (None, Shard(0), Shard(1)):
        torch.manual_seed(0)

        def spread(tensor, how=how):
            return tensor if how is None else distribute_tensor(tensor, mesh, [how])

        params = [spread(torch.zeros(shape)) for shape in [(37, 41), (1, 5)]]
        optimizer = clipopt.ClippedSGD(params, backend=backend)
        for size in (0.01, 0.01, 1.0):
            for param in params:
                param.grad = spread(size * torch.randn(param.shape))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the interpreter's, on lanes that are masked out
                optimizer.step()
        record = scalars(optimizer)
        found.append([record[f"cut_{lane}"] for lane in range(4)])
    assert all(found[0])
    assert found[1] == pytest.approx(found[0], rel=1e-4)
    assert found[2] == pytest.approx(found[0], rel=1e-4)


def partial_gradients():
    mesh = world_mesh()
    param = distribute_tensor(torch.zeros(1), mesh, [Replicate()])
    optimizer = clipopt.ClippedSGD([param], 1.0, clip=None)
    param.grad = DTensor.from_local(torch.ones(1), mesh, [Partial()])
    optimizer.step()
    assert optimizer.stats.grad_norm == -param.to_local().item() == mesh.size()


def one_nan_stops_all(name, backend):
    model, extra = sharded_model(), torch.zeros(2, dtype=torch.float64)
    optimizer = build_optimizer(name, [*model.parameters(), extra], backend=backend)
    for spoil_shard in (True, False):
        fit(model, optimizer, range(2), **my_share())
        before = {key: values.full_tensor() for key, values in model.state_dict().items()}
        extra.grad = torch.zeros_like(extra)
        if dist.get_rank() == 1:
            (model[0].bias.grad.to_local() if spoil_shard else extra.grad)[0] = math.nan
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            optimizer.step()
        assert_same_weights(model.state_dict(), before, tolerance=0)
    stats = clipopt.find_clipping(optimizer).stats
    assert (stats.steps, stats.skipped_steps) == (4, 2)


def pipeline_stages(backend, scale):
    """Ranks hold [3] and [4], and a third has no gradient at all."""
    param, rank = torch.zeros(1), dist.get_rank()
    group = dist.group.WORLD
    optimizer = clipopt.ClippedSGD([param], 1.0, clip=1.0, backend=backend, process_group=group)
    param.grad = torch.tensor([(3.0 + rank) * scale]) if rank < 2 else None
    optimizer.step()
    assert -param.item() == pytest.approx([0.6, 0.8, 0][rank])
    assert (optimizer.stats.steps, optimizer.stats.grad_norm) == (1, pytest.approx(5 * scale))


def stages_agree_on_the_momentum(backend):
    """One rank's gradient bounces, one's is noise, and a third has none."""

    def momenta(places, **options):
        params = [torch.arange(4.0 + place) for place in places]
        optimizer = clipopt.AutoSSTM(params, **options)
        for step in range(20):
            noise = torch.randn(5, generator=torch.Generator().manual_seed(step))
            for place, param in zip(places, params, strict=True):
                param.grad = [torch.full((4,), (-1.0) ** step), noise, None][place]
            optimizer.step()
            yield optimizer.stats.momentum

    found = list(momenta([dist.get_rank()], backend=backend, process_group=dist.group.WORLD))
    assert found == pytest.approx(list(momenta([0, 1, 2])), rel=1e-5)
    assert found[-1] > 0.7


def pipeline_of_meshes():
    rank = dist.get_rank()
    stages = init_device_mesh("cpu", (dist.get_world_size(), 1), mesh_dim_names=("stage", "shard"))
    param = distribute_tensor(torch.zeros(1), stages["shard"], [Shard(0)])
    optimizer = clipopt.ClippedSGD([param], 1.0, clip=1.0, process_group=stages.get_group("stage"))
    param.grad = torch.full_like(param, [3.0, 4.0, 0.0][rank])
    optimizer.step()
    assert -param.to_local().item() == pytest.approx([0.6, 0.8, 0][rank])


def zero_redundancy(name):
    model = nn.parallel.DistributedDataParallel(build_model())
    build, options = RECIPES[name]
    if "clipper" in name:
        optimizer = ZeroRedundancyOptimizer(model.parameters(), torch.optim.AdamW, lr=0.02)
        clipopt.GradientClipper(optimizer, **options)
    else:
        optimizer = ZeroRedundancyOptimizer(model.parameters(), build, **options)
    fit(model, optimizer, **my_share())
    show_result(optimizer)
    assert_same_weights(model.state_dict(), plain_result(name))


def zero_resumes(name):
    def build():
        model, (cls, options) = nn.parallel.DistributedDataParallel(build_model()), RECIPES[name]
        return model, ZeroRedundancyOptimizer(model.parameters(), cls, **options)

    model, optimizer = build()
    fit(model, optimizer, range(4), **my_share())
    optimizer.consolidate_state_dict()
    saved = [optimizer.state_dict() if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(saved)
    weights, (model, optimizer) = model.state_dict(), build()
    model.load_state_dict(weights)
    optimizer.load_state_dict(saved[0])
    fit(model, optimizer, range(4, STEPS), **my_share())
    show_result(optimizer)
    assert_same_weights(model.state_dict(), plain_result(name))


def full_state_dict(name, saved_in, loaded_in):
    def after(steps, mode):
        model = sharded_model()
        optimizer = build_optimizer(name, model.parameters())
        fit(model, optimizer, range(steps), **my_share())
        optimizer.train(mode == "train")
        return model, optimizer

    full = StateDictOptions(full_state_dict=True)
    weights, state = get_state_dict(*after(4, saved_in), options=full)
    model, optimizer = after(2, loaded_in)
    set_state_dict(model, optimizer, model_state_dict=weights, optim_state_dict=state, options=full)
    optimizer.train()
    assert all(state.get("training_weights") is None for state in optimizer.state.values())
    fit(model, optimizer, range(4, STEPS), **my_share())
    show_result(optimizer)
    assert_same_weights(model.state_dict(), plain_result(name))


def other_models_stay_gathered():
    model, teacher = sharded_model(), sharded_model()
    optimizer = build_optimizer("auto-sstm", model.parameters())
    fit(model, optimizer, range(2), **my_share())
    model.unshard()
    teacher.unshard()
    optimizer.eval()
    assert [isinstance(module[2].weight, DTensor) for module in (model, teacher)] == [True, False]


def offloaded_parameters():
    """Like NCCL, this group has no backend for the CPU. The copy to its device is simulated."""
    param, group = torch.zeros(1), dist.new_group(backend="cuda:gloo")
    param.grad, moves, to, all_gather = torch.ones(1), [], torch.Tensor.to, dist.all_gather

    def simulated(tensor, *args, **kwargs):
        if args[:1] == (torch.device("cuda"),):
            moves.append(tensor)
            return tensor
        return to(tensor, *args, **kwargs)

    def gather_on_cuda(outputs, sent, group):
        assert any(sent is moved for moved in moves)
        all_gather(outputs, sent)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.Tensor, "to", simulated)
        patch.setattr(dist, "all_gather", gather_on_cuda)
        clipopt.ClippedSGD([param], 1.0, clip=1.0, process_group=group).step()
    assert param.item() == pytest.approx(-(0.5**0.5))


def one_forward_one_backward(name):
    from torch.distributed.pipelining import PipelineStage, Schedule1F1B

    rank, model = dist.get_rank(), build_model()
    part = model[2:] if rank else model[:2]
    stage = PipelineStage(part, rank, 2, torch.device("cpu"))
    schedule = Schedule1F1B(stage, 2, loss_fn=nn.functional.mse_loss)
    optimizer = build_optimizer(name, part.parameters(), process_group=dist.group.WORLD)
    for inputs, targets in map(batch_at, range(STEPS)):
        optimizer.zero_grad()
        schedule.step(target=targets) if rank else schedule.step(inputs)
        optimizer.step()
    show_result(optimizer)
    expected = plain_result(name)
    assert_same_weights(part.state_dict(), {key: expected[key] for key in part.state_dict()})


def wrong_norms_are_refused(name):
    world = {"process_group": dist.group.WORLD}
    for model, options, message in [
        (fsdp1_model(False), {}, "pass process_group"),
        (fsdp1_model(True), {}, "pass process_group"),
        (fsdp1_model(True), {**world, "clip_mode": "tensor"}, 'clip_mode="tensor"'),
        (sharded_model(), world, "count twice"),
    ]:
        optimizer = build_optimizer(name, model.parameters(), **options)
        for _ in range(2):
            with pytest.raises(ValueError, match=message):
                fit(model, optimizer, [0], **my_share())


def state_half_way(name, training, flat, mode):
    model = sharded_model()
    optimizer = build_optimizer(name, model.parameters(), clip_mode=mode)
    fit(model, optimizer, range(4), **my_share())
    if not training:
        show_result(optimizer)
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    weights, state = get_state_dict(model, optimizer, options=options)
    return {"model": weights, "optimizer": state}


def save_half_way(name, folder, *form):
    dcp.save({"run": state_half_way(name, *form)}, checkpoint_id=folder)


def resume(name, folder, flat, mode, key="run"):
    model, share = (sharded_model(), my_share()) if dist.is_initialized() else (build_model(), {})
    optimizer = build_optimizer(name, model.parameters(), clip_mode=mode)
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    saved = dict(
        zip(("model", "optimizer"), get_state_dict(model, optimizer, options=options), strict=True)
    )
    dcp.load({key: saved}, checkpoint_id=folder)
    set_state_dict(
        model,
        optimizer,
        model_state_dict=saved["model"],
        optim_state_dict=saved["optimizer"],
        options=options,
    )
    getattr(optimizer, "train", lambda: None)()
    fit(model, optimizer, range(4, STEPS), **share)
    show_result(optimizer)
    assert clipopt.find_clipping(optimizer).stats.steps == STEPS
    found = {key: gathered(tensor) for key, tensor in model.state_dict().items()}
    if key == "run" or name.endswith("fixed"):
        assert_same_weights(found, plain_result(name, clip_mode=mode))
    return found


def resumes_to(expected, *arguments):
    assert_same_weights(resume(*arguments), expected)


def only_rank_zero_writes(folder):
    from torch.utils.tensorboard import SummaryWriter

    from clipopt.integrations.tensorboard import TensorBoardMonitor

    model = sharded_model()
    optimizer = build_optimizer("sstm-fixed", model.parameters())
    with SummaryWriter(folder / str(dist.get_rank())) as writer:
        TensorBoardMonitor(optimizer, writer, model=model)
        fit(model, optimizer, **my_share())


def accelerate_with_shards(name):
    from accelerate import Accelerator
    from torch.utils.data import DataLoader

    accelerator, model = Accelerator(cpu=True), build_model()
    assert accelerator.num_processes == dist.get_world_size()
    model, optimizer = accelerator.prepare(model, build_optimizer(name, model.parameters()))
    fit(model, optimizer, **my_share())
    show_result(optimizer)
    assert_same_weights(model.state_dict(), plain_result(name))

    def new_sampler():
        return clipopt.ScheduledBatchSampler(105, lambda step: step + 1)

    accelerator.even_batches = False
    loader = accelerator.prepare(DataLoader(range(105), batch_sampler=new_sampler()))
    mine = list(new_sampler())[dist.get_rank() :: dist.get_world_size()]
    assert [batch.tolist() for batch in loader] == mine


def monitors_merge_their_stages(folder):
    """Rank 1 holds the tensor that spikes. Rank 0 flushes by itself, which must not hang."""
    from torch.utils.tensorboard import SummaryWriter

    from clipopt.integrations.tensorboard import TensorBoardMonitor

    rank, group, param = dist.get_rank(), dist.group.WORLD, torch.zeros(1)
    optimizer = clipopt.AutoSSTM([(f"stage_{rank}.weight", param)], process_group=group)
    writer = None if rank else SummaryWriter(folder)
    with TensorBoardMonitor(optimizer, writer, interval=10, process_group=group) as monitor:
        for step in range(20):
            param.grad = torch.full_like(param, 500.0 if (rank, step) == (1, 16) else 1.0)
            monitor.label(f"batch {2 * step + rank}")
            optimizer.step()
            if writer and step == 12:
                writer.flush()
    if writer:
        writer.close()
