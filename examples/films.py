"""Recommend films from a long table of MovieLens ratings, and score that on held-out ratings.

Run it with `python -m examples.films`.
"""

import numpy as np
import pyarrow as pa
import scipy.sparse.linalg

import streamsketch as ss
from examples import datasets
from streamsketch import finalize

RANK, LIST_LENGTH, LIKED = 20, 10, 4.0


def split(ratings: pa.Table) -> tuple[pa.Table, pa.Table]:
    """The ratings to learn from, and one liked film for each user, held out at random."""
    random = np.random.default_rng(0)
    liked = random.permutation(np.flatnonzero(np.array(ratings["rating"]) >= LIKED))
    _, firsts = np.unique(np.array(ratings["userId"])[liked], return_index=True)
    is_held = np.isin(np.arange(len(ratings)), liked[firsts])
    return ratings.filter(~is_held), ratings.filter(is_held)


def main() -> None:
    known, held_out = split(datasets.movielens())
    rows = ss.from_long(known, row="userId", column="movieId", value="rating")
    tastes = finalize.svd(ss.ingest(rows, rank=RANK))
    predicted = tastes.inverse_transform(tastes.transform(rows))

    # The whole matrix serves to pass over rated films, and for the answers to compare with.
    users, films = np.array(rows.row_ids), np.array(rows.columns, int)
    A = np.zeros((len(users), len(films)))
    at = np.searchsorted(users, known["userId"]), np.searchsorted(films, known["movieId"])
    A[at] = known["rating"]
    _, _, Vt = scipy.sparse.linalg.svds(scipy.sparse.csr_array(A), RANK, random_state=0)

    def recommend(scores: np.ndarray) -> np.ndarray:
        order = np.argsort(np.where(A > 0, np.inf, -scores), kind="stable")
        return films[order[:, :LIST_LENGTH]]

    lists = {
        "sketch": recommend(predicted),
        "exact SVD": recommend(A @ Vt.T @ Vt),
        "most popular": recommend((A > 0).sum(axis=0)),
    }
    titles = dict(zip(known["movieId"].to_pylist(), known["title"].to_pylist(), strict=True))
    print(f"== MovieLens: {len(known):,} ratings, {len(users)} users, {len(films):,} films")
    print(f"\nFor user {users[0]}: {'; '.join(titles[film] for film in lists['sketch'][0, :3])}")
    print(f"\nHit rate: how often the top {LIST_LENGTH} holds a user's held-out film")
    tested, wanted = np.searchsorted(users, held_out["userId"]), np.array(held_out["movieId"])
    for name, top in lists.items():
        print(f"  {name:<14}{(top[tested] == wanted[:, None]).any(axis=1).mean():>7.1%}")
    print()


if __name__ == "__main__":
    main()
