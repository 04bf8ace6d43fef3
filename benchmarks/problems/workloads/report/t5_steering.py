"""Transformers: a vector added to T5's encoder states that makes its German informal."""

import torch

from ..methods import adam_and_lbfgs
from ..workload import Entry, Workload

MODEL = "google-t5/t5-small"
PAIRS = {
    "Where do you live?": "Wo wohnst du?",
    "Can you help me?": "Kannst du mir helfen?",
    "You are right.": "Du hast recht.",
}


def build() -> Workload:
    from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModelForSeq2SeqLM.from_pretrained(MODEL).requires_grad_(False)
    prompts = [f"translate English to German: {english}" for english in PAIRS]
    source = tokenizer(prompts, padding=True, return_tensors="pt")
    labels = tokenizer(list(PAIRS.values()), padding=True, return_tensors="pt").input_ids
    labels[labels == tokenizer.pad_token_id] = -100
    states = model.get_encoder()(**source).last_hidden_state

    def loss(steering):
        output = model(
            encoder_outputs=(states + steering,),
            attention_mask=source.attention_mask,
            labels=labels,
        )
        return output.loss + 0.05 * steering.square().sum()

    def initialiser():
        return 0.05 * torch.randn(model.config.d_model)

    x0 = torch.zeros(model.config.d_model)
    usual = adam_and_lbfgs(loss, x0, initialiser, rate=0.01, steps=150)
    return Workload(loss, x0, initialiser, usual=usual)


ENTRY = Entry("t5-steering", "Transformers", build, best_known=0.02776, tolerance=0.005)
