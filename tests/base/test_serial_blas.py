from concurrent.futures import ThreadPoolExecutor

from streamsketch._base import threads


def counts():
    return [library.num_threads for library in threads._blas().lib_controllers]


def test_any_thread_can_limit_blas_and_any_other_can_lift_the_limit():
    before = counts()
    with threads.serial_blas():
        assert set(counts()) <= {1}
    with ThreadPoolExecutor(1) as pool:
        limit = threads.serial_blas()
        pool.submit(limit.__enter__).result()
        during = pool.submit(counts).result()
        limit.__exit__(None, None, None)
        assert set(during) <= {1} and counts() == before
