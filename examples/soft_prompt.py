"""An expensive objective: a soft prompt that makes a frozen distilgpt2 say a chosen sentence.

A default call runs beside Adam and torch.optim.LBFGS, with the same time for each. Needs the `llm`
extra (pip install ".[llm]"), and downloads the model, 350 MB, on first use.
"""

import argparse
import contextlib
import math
import time
from functools import partial

import torch
import torch.nn.functional as F
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_cnmge

MODEL = "distilbert/distilgpt2"
SENTENCE = " Seven purple walruses audited the lighthouse before breakfast."
OPENING = "Once upon a time"  # Its embeddings are the start.
PENALTY = 0.01  # On the squared distance from the start, so that a minimum exists.


def load_problem(device):
    """The objective, the start (tokens, width), and a function that continues a prompt."""
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    # Eager attention has batching rules and second derivatives; the fused kernels have neither.
    model = AutoModelForCausalLM.from_pretrained(MODEL, attn_implementation="eager")
    model.to(device).eval().requires_grad_(False)
    embed = model.get_input_embeddings()
    wanted = torch.tensor(tokenizer.encode(SENTENCE), device=device)
    start = embed(torch.tensor(tokenizer.encode(OPENING), device=device))

    def logits(prompt, tokens):
        inputs = torch.cat([prompt, embed(tokens)])[None]
        hidden = model.transformer(inputs_embeds=inputs, use_cache=False).last_hidden_state
        return model.lm_head(hidden[0, len(prompt) - 1 :])

    def loss(prompt):
        surprise = F.cross_entropy(logits(prompt, wanted[:-1]), wanted)
        return surprise + PENALTY * (prompt - start).square().sum()

    def continuation(prompt):
        tokens = wanted[:0]
        for _ in wanted:
            tokens = torch.cat([tokens, logits(prompt, tokens)[-1:].argmax(1)])
        return tokenizer.decode(tokens)

    return loss, start, continuation


def run_cnmge(loss, start, seconds):
    result = torch_cnmge.minimize(loss, start, max_time=seconds)
    return result.fun.item(), result.x, result.nfev


def run_optimizer(make, loss, start, seconds):
    """Step a torch optimiser until the time is up, and return the best point that it saw."""
    prompt = start.clone().requires_grad_()
    optimizer, deadline = make([prompt]), time.monotonic() + seconds
    lowest, best, evaluations = math.inf, start, 0

    def closure():
        nonlocal lowest, best, evaluations
        if time.monotonic() >= deadline:
            raise TimeoutError
        optimizer.zero_grad()
        value = loss(prompt)
        value.backward()
        evaluations += 1
        if value.item() < lowest:
            lowest, best = value.item(), prompt.detach().clone()
        return value.detach()

    with contextlib.suppress(TimeoutError):
        while True:
            optimizer.step(closure)
    return lowest, best, evaluations


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="for each of the five runs")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if not 0 < arguments.seconds < math.inf:
        parser.error("--seconds must be a finite number above zero")

    loss, start, continuation = load_problem(arguments.device)
    solvers = {"torch_cnmge": run_cnmge}
    for rate in (0.01, 0.03, 0.1):
        solvers[f"Adam, lr={rate}"] = partial(run_optimizer, partial(torch.optim.Adam, lr=rate))
    lbfgs = partial(torch.optim.LBFGS, max_iter=1000, line_search_fn="strong_wolfe")
    solvers["LBFGS"] = partial(run_optimizer, lbfgs)

    print(f"{start.numel()} variables; the loss starts at {loss(start):.4f}. Wanted: {SENTENCE!r}")
    print(f"{'solver':<14}{'loss':>8}{'evaluations':>13}{'seconds':>9}  continuation")
    for name, solve in solvers.items():
        began = time.monotonic()
        value, prompt, evaluations = solve(loss, start, arguments.seconds)
        seconds = time.monotonic() - began
        print(f"{name:<14}{value:>8.4f}{evaluations:>13}{seconds:>9.1f}  {continuation(prompt)!r}")


if __name__ == "__main__":
    main()
