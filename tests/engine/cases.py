"""Small functions that between them use every rule, forward and backward."""

import math

import torch
from torch import distributions, fft, linalg, special
from torch.nn import functional as F

PICKS = torch.tensor([3, 0, 3, 2])
TABLE = torch.tensor([[2, 0, 1, 1], [0, 2, 2, 1], [1, 1, 0, 2]])
LABELS = torch.tensor([3, 0, 2])


def fixed(like, *shape):
    return torch.arange(math.prod(shape), dtype=like.dtype).add(1).square().sin().view(shape)


def named(namespace, names):
    return {name: getattr(namespace, name) for name in names.split()}


# Of one tensor of any shape.
UNARY = {
    **named(torch, "neg abs sign sgn reciprocal sqrt rsqrt exp exp2 expm1 log log2 log10 log1p"),
    **named(torch, "sin cos tan sinc asin acos atan sinh cosh tanh asinh acosh atanh erf erfc"),
    **named(torch, "lgamma floor ceil trunc round frac sigmoid logit deg2rad rad2deg"),
    **named(torch, "angle nan_to_num isnan isinf isfinite isposinf isneginf signbit logical_not"),
    **named(special, "entr erfcx log_ndtr"),
    **named(F, "relu leaky_relu hardtanh elu selu celu silu mish softplus logsigmoid"),
    "hard steps": lambda x: (F.hardsigmoid(x.detach()), F.hardswish(x.detach())),
    "digamma": lambda x: x.detach().digamma(),
    "gelu": lambda x: F.gelu(x.clamp(max=1e30)),  # At infinity, torch's own float32 gives NaN.
    "gelu by tanh": lambda x: F.gelu(x, approximate="tanh"),
    "softplus with settings": lambda x: F.softplus(x, 2, 1),
    "threshold": lambda x: F.threshold(x, 0.5, 7.0),
    "logit with eps": lambda x: x.logit(0.1),
    "decimals": lambda x: (x.round(decimals=2), (x * 100).round(decimals=-1)),
    "clamps": lambda x: (x.clamp(-0.5, 1), x.clamp(min=0), x.clamp_min(1), x.clamp_max(0.5)),
    "numbers": lambda x: (1 - x, 2 * x, x / 3, 3 / x, x + 1, x % 0.7, x.fmod(-0.7), 2**x),
    "whole powers": lambda x: [x**k for k in (0, 1, 2, 3, 7, -1, -2, -3, 40)],
    "other powers": lambda x: [x**k for k in (0.5, -0.5, 1.7, -2.5)],
    "replacements": lambda x: x.nan_to_num(1.0, 2.0, 3.0),
    "masked_fill": lambda x: x.masked_fill(x > 0.5, 2.0),
    "casts": lambda x: (x.double(), x.float(), x.bool(), (x > 0).to(x.dtype) * x),
    "integers": lambda x: (
        (k := (x.nan_to_num(0, 9, -9) * 50).long()) // 7,
        *(k % -7, k.fmod(7), k.div(-7, rounding_mode="trunc"), -k, k.abs(), k.sign(), k**2),
        *(k & 6, k | 6, k ^ 6, ~k, k / 2, k > 0.5, k.to(torch.uint8) * 3, k.to(torch.int8) + 99),
    ),
    "truths": lambda x: (
        *((a := x > 0) & (b := x < 1), a | b, a ^ b, ~a, a + b, a * b, a.sign(), a > b, a == b),
        *(a.logical_and(x), a.logical_or(b), a.logical_xor(b)),
    ),
}

# Of two tensors that broadcast.
BINARY = {
    **named(torch, "add sub rsub mul div pow atan2 hypot copysign maximum minimum fmax fmin"),
    **named(torch, "xlogy logaddexp fmod remainder lt le gt ge eq ne isclose"),
    "xlog1py": special.xlog1py,
    "max and min": lambda a, b: (torch.max(a, b), torch.min(a, b)),
    "alpha": lambda a, b: (a.add(b, alpha=3), a.sub(b, alpha=0.5)),
    "products of three": lambda a, b: (a.addcmul(a, b, value=2), a.addcdiv(a, b)),
    "rounded quotients": lambda a, b: [a.div(b, rounding_mode=m) for m in ("floor", "trunc")],
    "without gradients": lambda a, b: (a.detach() // b.detach(), a.detach().heaviside(b.detach())),
    "lerp": lambda a, b: (a.lerp(b, 0.3), a.lerp(b, 0.8), a.lerp(b, b)),
    "where": lambda a, b: torch.where(a > b, a * 2, b),
    "clamp by tensors": lambda a, b: a.clamp(b, b + 1),
    "mixed types": lambda a, b: (a.float() * b.double(), a.float() < b.double()),
    **named(F, "mse_loss l1_loss huber_loss smooth_l1_loss"),
}

# Of one tensor of any shape, along its last axis.
REDUCTIONS = {
    **named(torch, "sum nansum mean all any count_nonzero"),
    "prod": lambda x: x.detach().prod(),
    "along an axis": lambda x: (x.sum(-1), x.mean(-1, True), x.all(-1), x.any(-1, True)),
    "scans": lambda x: (x.cumsum(-1), x.cumprod(-1), *x.cummax(-1), *x.cummin(-1)),
    "norms": lambda x: [linalg.vector_norm(x, order, -1) for order in (2, 1, 0, 3)],
    "logsumexp": lambda x: x.logsumexp(-1),
    "softmax": lambda x: (x.softmax(-1), x.log_softmax(-1)),
    "sort": lambda x: (*x.sort(stable=True), *x.sort(descending=True, stable=True)),
}
# The same, for those that torch refuses on an empty tensor.
EXTREMES = {
    **named(torch, "max min argmax argmin"),
    "amax and amin": lambda x: (x.amax(-1), x.amin(), linalg.vector_norm(x, math.inf)),
    "with places": lambda x: (*x.max(-1), *x.min(-1, True), x.argmax(-1), x.argmin(-1, True)),
    # Torch leaves open which of equal entries these pick, and so where the gradient goes.
    "order statistics": lambda x: (
        *(x.detach().topk(1).values, x.detach().kthvalue(1).values),
        *(x.detach().median(), x.detach().median(-1).values),
    ),
}


def written(x):
    out = torch.zeros(2, 3, 4, dtype=x.dtype)
    out[0, :, ::2], out[1] = x[:, 1:3], x.flip(0)
    out[1, 1:, 2] *= x[0, 0]
    out[out > 1] = 1.0
    return out


def by_place(x):
    """Indices that depend on x."""
    places = (x[0].nan_to_num(0, 0, 0).abs() * 2).long().clamp(max=3)
    return x[:, places], x[1, places - 4], x.index_add(1, places, x), x[2].scatter(0, places[:1], 5)


# Of one tensor (3, 4).
MOVES = {
    "views": lambda x: (
        x.T.reshape(2, 6),
        x.view(2, 3, 2).permute(2, 0, 1).mT,
        x[:, None].squeeze(),
    ),
    "slices": lambda x: (x[1:, ::2] * x[:-1, 1::2], x[-1], x[:, 2], x[2:1], x.t()[5:]),
    "broadcasts": lambda x: (x[:, None] - x, x[0, 0].expand(2, 3), x.repeat(2, 1, 2)),
    "splits": lambda x: (*x.unbind(1), *x.split(3, 1), *x.split([1, 2]), *x.chunk(2)),
    "joins": lambda x: (torch.cat([x, x[:0], fixed(x, 1, 4), x * x]), torch.stack([x, -x], -1)),
    "turns": lambda x: (x.flip(0, 1), x.roll(1), x.roll((1, -5), (0, 1))),
    "diagonals": lambda x: (x.diagonal(1), x.diagonal(-1), x.diag_embed(1), x.trace()),
    "triangles": lambda x: (x.tril(), x.triu(1)),
    "blocks": lambda x: torch.block_diag(x, x[0], x[1, 1]),
    "windows": lambda x: x.unfold(1, 2, 1),
    "pads": lambda x: (F.pad(x, (1, 2, -1, 1), value=0.5), F.pad(x[None], (1, 2), "circular")),
    "edge pads": lambda x: [
        F.pad(x.expand(*[2] * (rank - 1), 3, 4), (1, 1) * rank, mode)
        for mode in ("reflect", "replicate")
        for rank in (1, 2, 3)
    ],
    "scatters of parts": lambda x: (x.select_scatter(x[0], 0, 2), x.slice_scatter(x[:2], 0, 1)),
    "writes": written,
    "index": lambda x: (x[:, PICKS], x[TABLE, PICKS], x[PICKS[1:2], PICKS - 4], x.take(TABLE)),
    "index apart": lambda x: x.view(3, 2, 2)[TABLE, :, PICKS % 2],
    "gather": lambda x: (x.gather(0, TABLE), x.gather(1, TABLE[:2, :3]), x.index_select(1, PICKS)),
    "put": lambda x: x.index_put((TABLE, PICKS), x * 2, accumulate=True),
    "adds": lambda x: (x.index_add(1, PICKS, x, alpha=2), x.scatter_add(0, TABLE, x * x)),
    "fills": lambda x: (x.index_fill(1, PICKS, 2.0), x.index_copy(1, LABELS, x[:, :3])),
    "scatter_reduce": lambda x: [
        x.detach().scatter_reduce(0, TABLE, 2 * x.detach(), how, include_self=own)
        for how in ("sum", "prod", "mean", "amax", "amin")
        for own in (False, True)
    ],
    "by place": by_place,
    "embedding": lambda x: F.embedding(TABLE, x, padding_idx=1),
    "search": lambda x: (
        torch.searchsorted(edges := x.new_tensor([-1, 0, 0.5, 0.5, 2]), x),
        torch.bucketize(x, edges, right=True),
    ),
    "moments": lambda x: (x.var(), x.std(1, correction=0), x.var(0, keepdim=True)),
    "sums of axes": lambda x: (x.view(3, 2, 2).sum((0, 2)), x.detach().prod(0), x.cumsum(0)),
    "products": lambda x: (x @ x.T, x @ x[0], x[0] @ x[1], x[0].outer(x[1]), x[0].vdot(x[1])),
    "batched products": lambda x: torch.baddbmm(x[0, :3], x[None], x.T[None], beta=2, alpha=3),
    "sums of products": lambda x: (
        F.linear(x, fixed(x, 5, 4), fixed(x, 5)),
        x[:, 0].addmv(x, x[0]),
        x.addr(x[:, 0], x[0]),
    ),
    "cross": lambda x: linalg.cross(x[:, :3], x[:, 1:]),
    "prelu": lambda x: F.prelu(x, x[0]),
}


def definite(x):
    return x @ x.mT + torch.eye(3, dtype=x.dtype)


def failed_factor(x):
    """The branch that is not taken must have a finite gradient."""
    factor, failure = linalg.cholesky_ex(x @ x.T - 1.3 * torch.eye(3, dtype=x.dtype))
    return torch.where(failure > 0, x.sum(), factor.sum()), failure


def complex_of(x):
    return torch.complex(x[:, :2], x[:, 2:])


def image(x):
    return (x.view(12, 1) * fixed(x, 1, 10) + fixed(x, 12, 10)).view(1, 4, 5, 6)


def log_densities(x):
    a, b, y = x[0], x[1].exp(), fixed(x, 4).abs()
    counts = (y * 9).floor()
    return [
        distributions.Normal(a, b).log_prob(y),
        distributions.Normal(a, b).cdf(y),
        distributions.StudentT(b + 1, a, b).log_prob(y),
        distributions.Gamma(b, b + 1).log_prob(y),
        distributions.Beta(b, b + 1).log_prob(y),
        distributions.Laplace(a, b).log_prob(y),
        distributions.Poisson(b).log_prob(counts),
        distributions.NegativeBinomial(b, logits=a).log_prob(counts),
        distributions.Bernoulli(logits=a).log_prob(y.round()),
        distributions.Categorical(logits=x).log_prob(LABELS),
        distributions.Dirichlet(b).log_prob(y / y.sum()),
        distributions.MultivariateNormal(a[:3], definite(x)).log_prob(y[:3]),
    ]


# Of one tensor (3, 4). Where an input is not finite, torch's own results depend on its kernels.
FINITE = {
    "cholesky": lambda x: (linalg.cholesky(definite(x)), linalg.cholesky(definite(x), upper=True)),
    "triangular solves": lambda x: [
        linalg.solve_triangular(definite(x), x[:, :3], upper=up, left=left, unitriangular=unit)
        for up, left, unit in ((True, True, False), (False, False, False), (False, True, True))
    ],
    "by a factor": lambda x: (
        x.cholesky_solve(factor := linalg.cholesky(definite(x))),
        factor.cholesky_inverse(),
    ),
    "solve": lambda x: (
        linalg.solve(a := x[:, :3] + 4 * torch.eye(3).roll(1, 0), x[:, 3]),
        *(linalg.solve(a, x), linalg.solve(a, x.T, left=False), linalg.inv(a)),
    ),
    "determinants": lambda x: (
        linalg.det(a := x[:, :3] + 4 * torch.eye(3).flip(0)),
        *linalg.slogdet(torch.stack([a, a.T @ a])),
    ),
    "by LU": lambda x: linalg.lu_solve(*linalg.lu_factor(definite(x).detach().flip(0)), x),
    "sparse": lambda x: ((a := fixed(x, 5, 3).relu()).to_sparse() @ x, a.to_sparse_csr() @ x[:, 0]),
    "prod backward": lambda x: (x.prod(), x.prod(0)),
    "pair distances": lambda x: F.pdist(x),
    "running logsumexp": lambda x: (x.logcumsumexp(1), x.logcumsumexp(0)),
    "gates": F.glu,
    "one_hot": lambda x: (F.one_hot(x.argmax(1), 4) * x, *x.detach().aminmax(dim=0)),
    "a factor that fails": failed_factor,
    "var_mean": lambda x: torch.var_mean(x, 0),
    "distances": lambda x: (torch.cdist(x, x[:2] + 1), torch.cdist(x, x, p=1), x[0].dist(x[1])),
    "many distances": lambda x: torch.cdist(fixed(x, 30, 4), x + 5),
    "top": lambda x: [
        *(y := x + fixed(x, 3, 4) / 9).topk(2),
        *(*y.topk(2, 0, largest=False), *y.kthvalue(2), *y.median(1)),
    ],
    "complex arithmetic": lambda x: (
        *((z := complex_of(x) + 0.1j) + x[:, :1], z - 1j, 2 - z, z * z.conj(), z * x[:, 1:3], -z),
        *(z / (w := z.flip(0) + 5), 1 / w, w**2, w**1.5, 2**z, z.real * z.imag, z.conj().imag),
    ),
    "complex functions": lambda x: (
        *((z := complex_of(x) + 0.1 + 0.1j).exp(), z.log(), z.sqrt(), z.sin(), z.cos(), z.sgn()),
        *(z.abs(), z.angle(), z.norm(), torch.polar(x.exp(), x), (1j * x).exp(), z == z, z.isnan()),
    ),
    "complex moves": lambda x: (
        *((z := complex_of(x)).T[1], z[TABLE], z.sum(0), z.mean(), torch.cat([z, x[:1, :2]])),
        *(z.where(x[:, :2] > 0, 0), torch.view_as_complex(x.view(6, 2)), z.to(torch.cdouble)),
    ),
    "real part": lambda x: torch.zeros_like(x[:, :2]).copy_(complex_of(x) ** 2),
    "complex products": lambda x: (
        *((z := complex_of(x)) @ z.mH, z @ z[0], z[0] @ z[1], z[0].vdot(z[1]), z[None] @ z.T[None]),
    ),
    "Fourier": lambda x: (
        *(fft.fft(x), fft.rfft(x, dim=0), fft.rfft2(x, norm="ortho"), fft.ifft2(complex_of(x))),
        *(fft.irfft(complex_of(x), 3), fft.irfft2(fft.rfft2(x) * 1j), fft.irfft(fft.rfft(x) ** 2)),
    ),
    "classes": lambda x: (
        F.cross_entropy(x, LABELS),
        F.cross_entropy(x, LABELS, fixed(x, 4).abs(), ignore_index=0, reduction="sum"),
        F.cross_entropy(x, LABELS, reduction="none", label_smoothing=0.1),
        F.nll_loss(x[0], LABELS[0]),
        F.nll_loss(x.view(1, 3, 2, 2), TABLE[:1].view(1, 2, 2)),
    ),
    "two classes": lambda x: (
        F.binary_cross_entropy(x.sigmoid(), y := fixed(x, 3, 4).abs(), y),
        F.binary_cross_entropy_with_logits(x, y, y[0], pos_weight=y[1], reduction="sum"),
        F.soft_margin_loss(x, y.round() * 2 - 1, reduction="none"),
    ),
    "layer norm": lambda x: (F.layer_norm(x, [4], x[0], x[1]), F.layer_norm(x, [3, 4])),
    "convolutions": lambda x: (
        F.conv1d(x[None], x.view(2, 3, 2), x[0, :2], padding=1),
        F.conv2d(image(x), x.view(2, 2, 3, 1), stride=(1, 2), padding=(2, 1), dilation=2, groups=2),
    ),
    "pools": lambda x: (
        *(F.avg_pool2d(image(x), 2, padding=1), F.avg_pool1d(x, 3, 1)),
        *(F.max_pool2d(image(x), (2, 3), 2), F.max_pool1d(image(x)[0], 2)),
    ),
    "attention": lambda x: F.scaled_dot_product_attention(x, x, x, is_causal=True),
    "distributions": log_densities,
    "long sums": lambda x: ((y := x[0, 0] + fixed(x, 7, 301)).sum(), y.sum(1), y @ y[0]),
    "second derivatives": lambda x: torch.autograd.grad(
        (x.tanh() * x.abs() + x.exp().lgamma() + x.softmax(0) ** 2).sum(), x, create_graph=True
    ),
}
