"""Draws of a small convolutional network on scikit-learn's digits, and the digits most in doubt."""

import argparse
import warnings

import torch
from matplotlib import pyplot
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.nn.functional import cross_entropy, nll_loss

import mlmc_torch as mt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough run of a few seconds")
parser.add_argument("--output", metavar="FILE", help="save the digits that are most in doubt")
arguments = parser.parse_args()

images, labels = load_digits(return_X_y=True)
images = images.astype("float32").reshape(-1, 1, 8, 8) / 16
X, X_test, y, y_test = map(torch.tensor, train_test_split(images, labels, random_state=0))

torch.manual_seed(0)
network = nn.Sequential(
    nn.Conv2d(1, 4, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(36, 10)
)
optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
for _ in range(150):
    optimizer.zero_grad()
    cross_entropy(network(X), y).backward()
    optimizer.step()

posterior = mt.Posterior.from_module(
    network,
    lambda logits, y: -cross_entropy(logits, y, reduction="none"),
    lambda params: -0.5 * sum(value.square().sum() for value in params.values()),
    data=(X, y),
)
with warnings.catch_warnings():
    # Short chains do not yet agree on their predictions. The draws say so when they are printed.
    warnings.simplefilter("ignore", mt.ConvergenceWarning)
    draws = mt.sample(posterior, draws=5 if arguments.quick else 200, chains=4, seed=0)
print(draws)

average = draws.predict(X_test, transform=lambda logits: logits.softmax(1), moments=True).mean
for name, chances in {"Trained": network(X_test).softmax(1), "Draws": average}.items():
    accuracy = (chances.argmax(1) == y_test).float().mean()
    print(f"{name}: accuracy {accuracy:.3f}, log loss {nll_loss(chances.log(), y_test):.3f}")

confidence, guess = average.max(1)
doubtful, wrong = confidence.argsort()[: len(y_test) // 10], guess != y_test
print(f"The tenth most in doubt holds {wrong[doubtful].sum()} of the {wrong.sum()} mistakes.")

if arguments.output:
    figure, axes = pyplot.subplots(2, 6, figsize=(9, 3.8), layout="constrained")
    for axis, row in zip(axes.flat, doubtful, strict=False):
        axis.imshow(X_test[row].view(8, 8).numpy(), cmap="Greys")
        title = f"{guess[row]} at {confidence[row]:.0%}, truly {y_test[row]}"
        axis.set_title(title, size=10, color="C3" if wrong[row] else "black")
        axis.set_axis_off()
    figure.suptitle("The held-out digits that are most in doubt")
    figure.savefig(arguments.output)
