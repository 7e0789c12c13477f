"""The curve of Jeng-Wang and its descendants, and the message by which a class enrols.

The paper takes the curve and the filters over one field. NIST P-521 is a curve over
GF(2^521 - 1), so the x coordinate of a point is a root as it stands.
"""

from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric import ec

from ..filters.secure import ELEMENT_SIZE

Point = ec.EllipticCurvePublicKey
_CURVE = ec.SECP521R1()
Q = _CURVE.group_order
_SUITE = hpke.Suite(hpke.KEM.P521, hpke.KDF.HKDF_SHA512, hpke.AEAD.AES_256_GCM)
_INFO = b"hackey-vault paper enrolment"


def public_point(n: int) -> Point:
    """nG."""
    return ec.derive_private_key(n, _CURVE).public_key()


def shared_number(n: int, point: Point) -> int:
    """Ã(nP), with the x coordinate for Ã."""
    return int.from_bytes(ec.derive_private_key(n, _CURVE).exchange(ec.ECDH(), point))


def encrypt_enrolment(key: int, secret: int, p_ca: Point) -> bytes:
    """Encrypt (K_i, n_i) to the CA.

    The paper adds kP_ca to the pair, but the pair is not a point of the curve in general.
    HPKE (RFC 9180) sends the same kG, and hashes kP_ca into an AES-GCM key instead.
    """
    return _SUITE.encrypt(key.to_bytes(ELEMENT_SIZE) + secret.to_bytes(ELEMENT_SIZE), p_ca, _INFO)


def decrypt_enrolment(message: bytes, n_ca: int) -> tuple[int, int]:
    pair = _SUITE.decrypt(message, ec.derive_private_key(n_ca, _CURVE), _INFO)
    return int.from_bytes(pair[:ELEMENT_SIZE]), int.from_bytes(pair[ELEMENT_SIZE:])
