"""``task=classify``: train on one part of the data and score on the other."""

import statistics

import numpy as np

from mssr_torch.data.writers.sheets import save_by_surface
from mssr_torch.estimators import SurfaceClassifier
from mssr_torch.report import gallery
from mssr_torch.report.scores import calibration_error
from mssr_torch.surfaces import Data
from mssr_torch.tasks import datasets, settings
from mssr_torch.tasks.run import Run

# Of many classes, those with the lowest recall are listed.
MAX_RECALLS = 20
# A class is rare below this share of an even one.
RARE = 0.5


def run(run: Run) -> None:
    """Data that brings no test set is split for the score, and the saved model then learns from all of it."""
    config = run.config
    main, own_test = run.data_for_model()
    train, test = datasets.train_and_test(config, main, own_test)

    def fitted(data: Data, is_trial: bool) -> SurfaceClassifier:
        classifier = SurfaceClassifier(**settings.of_groups(config, classifier=True), **settings.parameters(config))
        return run.fit(classifier, datasets.masked(config, data, "train"), data.labels, is_trial)

    is_benchmark = own_test is not None or config.data.name != "file"
    scored = fitted(train, is_trial=not is_benchmark)
    classifier = scored if is_benchmark else fitted(main, is_trial=False)
    if run.writes:
        if not is_benchmark:
            whole = f", each with its whole {test.group_name}" if test.group_name else ""
            run.note(f"the scores are of {len(test):,} surfaces that a first fit did not see{whole}")
        apply(run, classifier, test, datasets.masked(config, test, "test"), scored)


def apply(
    run: Run, saved: SurfaceClassifier, whole: Data, shown: Data, scored: SurfaceClassifier | None = None
) -> None:
    """Write the labels and probabilities of ``shown``, and score them: by ``scored`` if ``saved`` has seen them."""
    classifier = scored or saved
    with run.noting_warnings():
        probabilities = classifier.predict_proba(shown)
    predicted = classifier.classes_[probabilities.argmax(1)]
    columns = {"prediction": predicted} | ({} if shown.labels is None else {"label": shown.labels})
    columns |= {f"p_{name}": column for name, column in zip(classifier.classes_, probabilities.T, strict=True)}
    save_by_surface(run.folder / "predictions", shown, columns)
    if shown.labels is not None and (known := shown.labelled()).any():
        score(run, classifier.classes_, probabilities[known], shown.labels[known], classifier.priors is None)
        alone = classifier.predict_by_mixture(shown)[known]
        is_wrong = [
            class_name(guess) != class_name(label) for guess, label in zip(alone, shown.labels[known], strict=True)
        ]
        errors = {"test_error": run.metrics["test_error"], "test_error_mixture": statistics.fmean(is_wrong)}
        run.metrics = errors | run.metrics
    run.report.choices |= saved.choices_
    run.draw(gallery.describe_model, saved, whole, shown, predicted)


def score(
    run: Run, classes: np.ndarray, probabilities: np.ndarray, labels: np.ndarray, has_no_priors: bool = True
) -> None:
    """Put the errors of (n, classes) probabilities first among the metrics."""
    truth, guess = (np.array(list(map(class_name, own))) for own in (labels, classes[probabilities.argmax(1)]))
    if unknown := sorted(set(truth.tolist()) - set(map(class_name, classes))):
        run.note(f"the model has no class {', '.join(unknown[:5])}; those surfaces count as errors")
    recalls = {name: float((guess[truth == name] == name).mean()) for name in np.unique(truth).tolist()}
    scores = {"test_error": float((truth != guess).mean()), "balanced_accuracy": statistics.fmean(recalls.values())}
    worst = sorted(recalls, key=recalls.__getitem__)[:MAX_RECALLS]
    scores |= {f"recall/{name}": recall for name, recall in recalls.items() if name in worst}
    is_rare = (truth == worst[0]).mean() < RARE / len(recalls) and worst[0] not in unknown
    if is_rare and recalls[worst[0]] < 0.5 and has_no_priors:
        run.note(f"most of the rare class {worst[0]} is missed; model.priors=uniform would find more of it")
    run.metrics = scores | {"calibration_error": calibration_error(probabilities.max(1), truth == guess)} | run.metrics
    run.draw(gallery.add_confusion, "Confusion matrix of the test surfaces", truth, guess)


def class_name(label: object) -> str:
    """The same text for 3, 3.0 and "3", which different files give for one class."""
    return str(int(label)) if isinstance(label, float | np.floating) else str(label)
