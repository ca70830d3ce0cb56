"""Find the topics and keywords of Reuters news stories from their sparse word counts.

Run it with `python -m examples.topics`.
"""

import numpy as np
import scipy.linalg
from sklearn.feature_extraction.text import TfidfTransformer

import streamsketch as ss
from examples import datasets
from streamsketch import finalize

TOPICS, KEYWORDS, WORDS_SHOWN = 10, 10, 6


def main() -> None:
    counts, words = datasets.reuters()
    A = TfidfTransformer().fit_transform(counts)
    sketch = ss.ingest(A, rank=TOPICS)
    topics = finalize.svd(sketch)
    keywords = finalize.cx(sketch, KEYWORDS)

    # The dense matrix serves only for the answers to compare with.
    dense = A.toarray()
    spectrum = scipy.linalg.svdvals(dense)
    R, _ = scipy.linalg.qr(dense, mode="r", pivoting=True)
    norm = np.linalg.norm

    print(f"== Reuters: {sketch.n_rows} stories, {len(words):,} words\n\nTopics, by SVD")
    for number, component in enumerate(topics.components, start=1):
        print(f"{number:>4}. {' '.join(words[np.argsort(-component)[:WORDS_SHOWN]])}")
    best = norm(spectrum[TOPICS:]) / norm(spectrum)
    print(f"Relative error {topics.relative_error:.4f}; a full SVD reaches {best:.4f}.")

    print(f"\nKeywords, by CX: {' '.join(words[list(keywords.indices)])}")
    pivoted = norm(R[KEYWORDS:]) / norm(R)
    print(f"Relative error {keywords.relative_error:.4f}; pivoted QR reaches {pivoted:.4f}.\n")


if __name__ == "__main__":
    main()
