package config

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"time"

	"spoofgate/internal/textfile"
)

const maxPEMFile = 4 << 20

// TLS is a tls section. Certificate and CAs are the content of its files, and
// nil for a file that is not named or was not read.
type TLS struct {
	CertFile, KeyFile, CAFile string
	Certificate               *tls.Certificate
	CAs                       *x509.CertPool
}

func readPEM(path string) (string, error) {
	content, err := textfile.Read(path, maxPEMFile)
	if at := (*textfile.Error)(nil); errors.As(err, &at) {
		err = fmt.Errorf("%s is not text; it must be in PEM form", path)
	} else if err == nil && content == "" {
		err = fmt.Errorf("%s is empty", path)
	}
	return content, err
}

// ReadCAs reads a file of certificates to trust.
func ReadCAs(path string) (*x509.CertPool, error) {
	content, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM([]byte(content)) {
		return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	return pool, nil
}

// ReadKeyPair reads a certificate, with any that follow it, and its key.
func ReadKeyPair(certFile, keyFile string) (*tls.Certificate, error) {
	cert, certErr := readPEM(certFile)
	key, keyErr := readPEM(keyFile)
	if err := errors.Join(certErr, keyErr); err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
	if err != nil {
		return nil, fmt.Errorf("%s and %s are not a certificate and its unencrypted key, in PEM form: %w", certFile, keyFile, err)
	}
	return &pair, nil
}

// ReadLeaf returns the first certificate of a file, in DER form.
func ReadLeaf(path string) ([]byte, error) {
	content, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode([]byte(content)); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			return block.Bytes, nil
		}
	}
	return nil, fmt.Errorf("%s holds no certificate in PEM form", path)
}

// readTLS reads a tls section that may have the given keys, and must have those
// in need. It returns nil if the section is absent.
func (r *reader) readTLS(parent object, keys []string, need ...string) *TLS {
	if _, given := parent.values["tls"]; !given {
		return nil
	}
	o, t := parent.get("tls").object("", keys...), &TLS{}
	if o.get("cert_file").present() || o.get("key_file").present() {
		need = append(need, "cert_file", "key_file")
	}
	for _, key := range need {
		o.need(key)
		o.excused = append(o.excused, key)
	}
	var cert, key string
	if at := o.get("cert_file"); at.present() {
		t.CertFile, cert, _ = file(at, "", "", readPEM)
	}
	if at := o.get("key_file"); at.present() {
		t.KeyFile, key = secret(at, "", "", readPEM)
	}
	if at := o.get("ca_file"); at.present() {
		t.CAFile, t.CAs, _ = file(at, "", "", ReadCAs)
	}
	if cert == "" || key == "" {
		return t
	}
	pair, err := ReadKeyPair(t.CertFile, t.KeyFile)
	switch now := time.Now(); {
	case err != nil:
		o.fail("%v", err)
	case now.After(pair.Leaf.NotAfter):
		o.get("cert_file").warn("the certificate expired on %s", pair.Leaf.NotAfter.Format(time.DateOnly))
	case now.Before(pair.Leaf.NotBefore):
		o.get("cert_file").warn("the certificate is not valid before %s", pair.Leaf.NotBefore.Format(time.RFC3339))
	}
	t.Certificate = pair
	return t
}

func (t *TLS) addEffective(section map[string]any) {
	if t == nil {
		return
	}
	files := map[string]any{}
	for key, path := range map[string]string{"cert_file": t.CertFile, "key_file": t.KeyFile, "ca_file": t.CAFile} {
		if path != "" {
			files[key] = path
		}
	}
	section["tls"] = files
}
