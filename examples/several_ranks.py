"""A batch and a single search, each shared among processes.

    torchrun --nproc-per-node 2 examples/several_ranks.py [checkpoint.pt]

Given a path, the batch survives being killed: run the same command again. Started with plain
`python`, the script runs in one process.
"""

import os
import sys

import torch
import torch.distributed as dist

import torch_cnmge

device = torch.device("cpu")
if torch.cuda.is_available():
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)  # NCCL sends from the current device.
if dist.is_torchelastic_launched():
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
group = dist.group.WORLD  # None without torchrun.


def rastrigin(x, centre):
    z = x - centre
    return (z * z + 10 - 10 * torch.cos(2 * torch.pi * z)).sum()


# Every rank builds the whole batch, and the same one.
generator = torch.Generator().manual_seed(0)
centres = (4 * torch.rand(101, 2, generator=generator, dtype=torch.float64) - 2).to(device)
batch = torch_cnmge.minimize_batch(
    rastrigin,
    torch.ones_like(centres),
    args=(centres,),
    bounds=(-5, 5),
    patience=4,
    group=group,
    checkpoint=sys.argv[1] if len(sys.argv) > 1 else None,
)

# One problem: each rank searches with its own seed, and they trade the best point.
centre = centres[:5].flatten()
single = torch_cnmge.minimize(rastrigin, torch.ones_like(centre), args=(centre,), group=group)

if group is None or dist.get_rank() == 0:
    print(f"Batch: {(batch.fun < 1e-8).sum()} of {len(centres)} at the global minimum.")
    print(f"Single search: {single.fun:.3g} after {single.nfev:,} evaluations on all ranks.")
if group is not None:
    dist.destroy_process_group()
