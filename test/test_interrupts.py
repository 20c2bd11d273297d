"""Compiled libraries turn an interrupt that reaches them into an error of their own."""

import signal

import pytest

from gtm_core.runtime.interrupts import raising_interrupts


@pytest.fixture(autouse=True)
def _restore_handlers():
    handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)}
    yield
    for each, handler in handlers.items():
        signal.signal(each, handler)


def interrupted_call(number, error):
    try:
        signal.raise_signal(number)
    except KeyboardInterrupt:
        raise error from None


@pytest.mark.parametrize("error", [SystemError, RuntimeError])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_such_an_error_is_an_interrupt_again(number, error):
    with pytest.raises(KeyboardInterrupt) as raised, raising_interrupts():
        interrupted_call(number, error)
    assert raised.value.args == (number,)
    assert signal.getsignal(number) == signal.SIG_IGN


def test_without_a_signal_the_error_and_the_handlers_stay():
    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(RuntimeError), raising_interrupts():
        raise RuntimeError
    assert signal.getsignal(signal.SIGINT) == before
