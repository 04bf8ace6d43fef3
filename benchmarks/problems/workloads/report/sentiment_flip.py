"""Transformers: the least change of a review's embeddings that makes DistilBERT call it good."""

import torch

from ..methods import adam_and_lbfgs
from ..workload import Entry, Workload

MODEL = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
REVIEW = "A dull, clumsy film that wastes its cast."


def build() -> Workload:
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    tokens = AutoTokenizer.from_pretrained(MODEL)(REVIEW, return_tensors="pt").input_ids
    model = AutoModelForSequenceClassification.from_pretrained(MODEL).requires_grad_(False)
    embeddings = model.get_input_embeddings()(tokens)
    positive = torch.tensor([model.config.label2id["POSITIVE"]])

    def loss(change):
        return (
            model(inputs_embeds=embeddings + change, labels=positive).loss + change.square().sum()
        )

    def initialiser():
        return 0.01 * torch.randn_like(embeddings)

    x0 = torch.zeros_like(embeddings)
    usual = adam_and_lbfgs(loss, x0, initialiser, rate=0.001, steps=150)
    return Workload(loss, x0, initialiser, usual=usual)


ENTRY = Entry("sentiment-flip", "Transformers", build, best_known=0.04897, tolerance=0.005)
