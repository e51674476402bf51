"""Algorithm 1 of Han and Imaizumi, line by line, with the paper's hand-written derivatives."""

import torch


def sigmoid(h):
    """The activation and its first two derivatives."""
    s = h.sigmoid()
    return s, s * (1 - s), s * (1 - s) * (1 - 2 * s)


def tanh(h):
    t = h.tanh()
    return t, 1 - t**2, -2 * t * (1 - t**2)


def identity(h):
    return h, torch.ones_like(h), torch.zeros_like(h)


def algorithm_1(x, y, weights, rates, activation, quantities=None):
    """The estimate after each step.

    ``weights`` are the paper's: (n, q), then (q, q), the last with one non-zero column.
    ``rates[t][a]`` is layer ``a``'s rate at step ``t``. A list given as ``quantities`` gets a dict
    of them for each step.
    """
    (m, n), q, depth = x.shape, weights[0].shape[1], len(weights)
    phi = m / n
    w = dict(enumerate(weights, start=1))
    sigma = {0: identity, **dict.fromkeys(range(1, depth), activation), depth: identity}
    y_q = torch.cat([y, y.new_zeros(m, q - 1)], dim=1)
    e = torch.eye(q).to(x)[:, None, :].expand(q, m, q)  # e[l] has ones in column l.
    rho = x.new_zeros(0, 0)
    curvatures, pulls, estimates = [], [], []

    for t, eta in enumerate(rates, start=1):
        # Step 1. Derivatives carry l as their first index.
        h, dh = {0: x}, {1: e}
        for a in range(1, depth + 1):
            h[a] = sigma[a - 1](h[a - 1])[0] @ w[a]
            if a > 1:
                dh[a] = (sigma[a - 1](h[a - 1])[1] * dh[a - 1]) @ w[a]
        # Step 2.
        p, dp1, dp2 = {depth: h[depth] - y_q}, torch.zeros_like(e), e
        for a in range(depth - 1, 0, -1):
            _, first, second = sigma[a + 1](h[a + 1])
            p[a] = (p[a + 1] * first) @ w[a + 1].T
            dp1 = (p[a + 1] * second * dh[a + 1] + first * dp1) @ w[a + 1].T
            dp2 = (first * dp2) @ w[a + 1].T
        # Step 3.
        _, first, second = sigma[1](h[1])
        q_hat = torch.einsum("dkr,lkd->lkr", dp2, dh[depth])
        ds = p[1] * second * e + (dp1 + q_hat) * first
        # Step 4.
        curvatures.append(eta[0] * ds.permute(1, 2, 0))
        eye, shifted = torch.eye(t * q).to(x), x.new_zeros(t * q, t * q)
        shifted[q:, : (t - 1) * q] = rho
        tau = torch.zeros_like(eye)
        for k in range(m):
            l_k = torch.block_diag(*(curvature[k] for curvature in curvatures))
            tau -= torch.linalg.solve(eye + l_k @ shifted / phi, l_k) / m
        rho = eye + (tau + eye) @ shifted
        # Step 5.
        pulls.append(eta[0] * p[1] * first)
        for a in range(1, depth + 1):
            gradient = sigma[a - 1](h[a - 1])[0].T @ (p[a] * sigma[a](h[a])[1])
            w[a] = w[a] - eta[a - 1] / m * gradient
        # Step 6.
        u = x @ w[1]
        for s, pull in enumerate(pulls):
            u = u + pull @ rho[-q:, s * q : (s + 1) * q].T / phi
        if quantities is not None:
            of_rows = {"pre_gradient": p[1] * first, "curvature": ds.permute(1, 2, 0)}
            last_rows = {"rho": rho[-q:], "tau": tau[-q:]}
            by_step = {name: torch.stack(row.split(q, dim=1)) for name, row in last_rows.items()}
            quantities.append({**of_rows, **by_step, "corrected": u})
        for a in range(2, depth + 1):
            u = sigma[a - 1](u)[0] @ w[a]
        estimates.append(float((y_q - u).square().sum() / m))
    return estimates


def paper_weights(net):
    """An MLP's weights in the paper's form, padded with zeros to a common width."""
    matrices = [layer.weight.detach().T for layer in net if isinstance(layer, torch.nn.Linear)]
    q = matrices[0].shape[1]
    upper = [torch.nn.functional.pad(w, (0, q - w.shape[1], 0, q - len(w))) for w in matrices[1:]]
    return [matrices[0].clone(), *upper]
