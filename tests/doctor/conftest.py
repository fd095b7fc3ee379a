from tests.doctor.machine import install, shop  # noqa: F401
