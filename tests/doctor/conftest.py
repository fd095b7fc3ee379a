from tests.doctor.machine import shop  # noqa: F401
