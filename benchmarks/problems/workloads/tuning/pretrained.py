"""Transformers: the inputs of two pretrained models from the Hugging Face hub."""

import functools

import torch
from torch.nn import functional

from ..methods import adam_and_lbfgs
from ..workload import Workload


def soft_prompt() -> Workload:
    """One vector after which DistilGPT2 writes a given sentence."""
    tokenizer, model = _load("AutoModelForCausalLM", "distilbert/distilgpt2")
    text = " Seven herons audit the lighthouse every winter."
    tokens = tokenizer(text, return_tensors="pt").input_ids
    table = model.get_input_embeddings()
    labels = functional.pad(tokens, (1, 0), value=-100)

    def loss(prompt):
        return model(inputs_embeds=torch.cat([prompt[None], table(tokens)], 1), labels=labels).loss

    def initialiser():
        return table(torch.randint(len(table.weight), (1,)))

    x0 = initialiser()
    usual = adam_and_lbfgs(loss, x0, initialiser, rate=0.03, steps=200)
    return Workload(loss, x0, initialiser, usual=usual)


def embedding_inversion() -> Workload:
    """One word vector to which MiniLM gives the embedding of a whole sentence."""
    tokenizer, model = _load("AutoModel", "sentence-transformers/all-MiniLM-L6-v2")
    text = "The ferry was cancelled because fog had covered the harbour since dawn."
    wanted = model(**tokenizer(text, return_tensors="pt")).last_hidden_state.mean(1)
    table = model.get_input_embeddings()
    first, last = table(torch.tensor([[tokenizer.cls_token_id], [tokenizer.sep_token_id]]))

    def loss(words):
        states = model(inputs_embeds=torch.cat([first, words, last])[None]).last_hidden_state
        return 1 - functional.cosine_similarity(states.mean(1), wanted).squeeze()

    def initialiser():
        return table(torch.randint(len(table.weight), (1,)))

    x0 = initialiser()
    usual = adam_and_lbfgs(loss, x0, initialiser, rate=0.01, steps=1000)
    return Workload(loss, x0, initialiser, usual=usual)


@functools.cache
def _load(kind: str, name: str) -> tuple:
    import transformers

    with torch.random.fork_rng(devices=[]):  # The first build must draw what later ones do.
        model = getattr(transformers, kind).from_pretrained(name).requires_grad_(False)
    return transformers.AutoTokenizer.from_pretrained(name), model
