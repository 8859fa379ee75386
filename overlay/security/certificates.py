"""A private certificate authority, for networks that have no other."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from overlay.core.addresses import ip_of, parse_address, split_address
from overlay.core.errors import InvalidInput, StorageError
from overlay.security.tls import Tls
from overlay.system.files import StrPath, reason, write_private

MAX_DAYS = 3650
"""The life of a new CA."""
_CLOCK_SKEW = timedelta(days=1)
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


class _Pair(NamedTuple):
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey


def make_certificates(
    directory: StrPath,
    names: Sequence[str] = ("peer",),
    *,
    hosts: Sequence[str] = (),
    days: int = 825,
) -> list[Tls]:
    """Write NAME.pem and NAME.key for each name, signed by the directory's ca.pem and ca.key.

    The CA is made if there is none, and no file is ever overwritten. `hosts` are added to the
    loopback names, for clients such as curl that check them. Raises `InvalidInput` or
    `StorageError`.
    """
    folder = Path(directory).expanduser()
    if not 1 <= days <= MAX_DAYS:
        raise InvalidInput(f"a certificate lasts from 1 to {MAX_DAYS} days, not {days}")
    _check_names(folder, names)
    alternatives = x509.SubjectAlternativeName(
        dict.fromkeys(map(_general_name, ("localhost", "127.0.0.1", "::1", *hosts)))
    )
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        authority = _load_authority(folder) or _save(folder, "ca", _new_authority())
        for name in names:
            _save(folder, name, _issue(authority, name, alternatives, days))
    except OSError as error:
        raise StorageError(f"cannot use {error.filename or folder}: {reason(error)}") from None
    return [Tls(*_paths(folder, name), folder / "ca.pem") for name in names]


def _paths(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.pem", folder / f"{name}.key"


def _check_names(folder: Path, names: Sequence[str]) -> None:
    if isinstance(names, str):
        raise InvalidInput(f"names is a list, such as [{names!r}]")
    taken = {"ca"}
    for name in names:
        if not _NAME.fullmatch(name):
            raise InvalidInput(f"a name is up to 64 letters, digits, '.', '_' or '-', not {name!r}")
        if name.lower() in taken:
            raise InvalidInput(f"the name {name!r} is the CA's, or is given twice")
        taken.add(name.lower())
        for path in _paths(folder, name):
            if path.exists():
                raise InvalidInput(f"{path} exists already; remove it, or choose another name")


def _general_name(text: str) -> x509.GeneralName:
    star = "*." if text.startswith("*.") else ""
    host, _ = split_address(parse_address(text.removeprefix(star), default_port=443))
    ip = ip_of(host)
    return x509.DNSName(star + host) if ip is None else x509.IPAddress(ip)


def _load_authority(folder: Path) -> _Pair | None:
    certificate_path, key_path = _paths(folder, "ca")
    if not certificate_path.exists() and not key_path.exists():
        return None
    unusable = StorageError(f"{certificate_path} and {key_path} are not a CA that was made here")
    try:
        certificate = x509.load_pem_x509_certificate(certificate_path.read_bytes())
        key = serialization.load_pem_private_key(key_path.read_bytes(), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise unusable from None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise unusable
    if key.public_key() != certificate.public_key():
        raise unusable
    if certificate.not_valid_after_utc < datetime.now(UTC):
        raise StorageError(f"{certificate_path} has expired; make a new CA in another directory")
    return _Pair(certificate, key)


def _new_authority() -> _Pair:
    key = ec.generate_private_key(ec.SECP256R1())
    certificate = (
        _draft("overlay CA", key, MAX_DAYS, is_authority=True)
        .issuer_name(_subject("overlay CA"))
        .sign(key, hashes.SHA256())
    )
    return _Pair(certificate, key)


def _issue(
    authority: _Pair, name: str, alternatives: x509.SubjectAlternativeName, days: int
) -> _Pair:
    key = ec.generate_private_key(ec.SECP256R1())
    issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.key.public_key())
    uses = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
    certificate = (
        _draft(name, key, days, is_authority=False)
        .issuer_name(authority.certificate.subject)
        .add_extension(issuer, critical=False)
        .add_extension(uses, critical=False)
        .add_extension(alternatives, critical=False)
        .sign(authority.key, hashes.SHA256())
    )
    return _Pair(certificate, key)


def _draft(
    name: str, key: ec.EllipticCurvePrivateKey, days: int, *, is_authority: bool
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    constraints = x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None)
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(_subject(name))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _save(folder: Path, name: str, pair: _Pair) -> _Pair:
    certificate_path, key_path = _paths(folder, name)
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    write_private(key_path, pair.key.private_bytes(pem, pkcs8, serialization.NoEncryption()))
    write_private(certificate_path, pair.certificate.public_bytes(pem))
    certificate_path.chmod(0o644)
    return pair
