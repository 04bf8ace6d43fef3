"""The default search and its operators, with no run around them."""

import numpy as np
import torch

from torch_cnmge._api.arguments import read_task
from torch_cnmge._local.subset import ProblemSubset
from torch_cnmge._run.local_run import LocalRun
from torch_cnmge._search.default import Recipe


def search_on(fun, x0, **keywords):
    return LocalRun.start(read_task(fun, x0, **keywords), Recipe()).search


def context_of(fun, x0, parents=(), **keywords):
    """What an operator is given, if the population holds `parents`."""
    search = search_on(fun, x0, **keywords)
    if len(parents):
        search.adopt(parents.unsqueeze(0), torch.stack([fun(x) for x in parents]).unsqueeze(0))
    return search.evolution.context(ProblemSubset(search.objective, np.arange(1)))
