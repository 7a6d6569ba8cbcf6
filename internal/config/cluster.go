package config

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// State says where the daemon keeps what must outlive it.
type State struct {
	File string
	// Explicit is set if the configuration names the file.
	Explicit bool
}

// Cluster describes the etcd through which replicas elect a leader.
type Cluster struct {
	Endpoints []string
	// URL is this replica's REST API, or empty.
	Name, Prefix, URL string
	Lease             time.Duration
	// TLS is nil without a tls section. Files is that section.
	TLS   *tls.Config
	Files *TLS
}

func (r *reader) readState(at node) {
	name := filepath.Base(r.file)
	if ext := filepath.Ext(name); ext != ".state" {
		name = strings.TrimSuffix(name, ext)
	}
	name += ".state"
	if dir, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":"); dir != "" { // systemd may give several
		name = filepath.Join(dir, "state.db")
	}
	name, explicit := value(at.object("", "file").get("file"), name, text)
	if r.cfg.State = (State{r.path(name), explicit}); r.cfg.State.File == r.cfg.Forensics.File {
		at.fail("%s is also forensics.file", r.cfg.State.File)
	}
}

// serverURL reads the URL of a server. Its errors do not repeat the text, which may hold a password.
func serverURL(s string) (string, error) {
	u, err := url.Parse(s)
	switch {
	case err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" || u.RawQuery != "" || u.Fragment != "":
		return "", errors.New("want a URL such as https://192.0.2.10:2379")
	case u.User != nil:
		return "", errors.New("the URL must not hold a user or password")
	}
	return strings.TrimSuffix(u.String(), "/"), nil
}

func (r *reader) readCluster(top object) {
	if _, given := top.values["cluster"]; !given {
		return
	}
	o := top.get("cluster").object("", "endpoints", "name", "prefix", "lease", "url", "tls")
	host, _ := os.Hostname()
	if _, err := name(host); err != nil {
		host = ""
		o.need("name")
	}
	c := &Cluster{
		Name: or(o.get("name"), host, name), URL: or(o.get("url"), "", serverURL),
		Prefix: strings.TrimSuffix(or(o.get("prefix"), fmt.Sprintf("/spoofgate/%d/", r.cfg.AS.Number), text), "/") + "/",
		Lease:  or(o.get("lease"), 2*time.Second, duration(time.Second, 5*time.Minute, false)),
		Files:  r.readTLS(o, []string{"cert_file", "key_file", "ca_file"}),
	}
	for _, item := range o.needList("endpoints") {
		endpoint, ok := value(item, "", serverURL)
		if c.Endpoints = append(c.Endpoints, endpoint); ok && c.Files != nil && !strings.HasPrefix(endpoint, "https:") {
			item.fail("%s would not use cluster.tls; write https", endpoint)
		}
	}
	if c.Files != nil {
		c.TLS = &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: c.Files.CAs}
		if c.Files.Certificate != nil {
			c.TLS.Certificates = []tls.Certificate{*c.Files.Certificate}
		}
	}
	r.cfg.Cluster = c
}

func (c *Cluster) effective() map[string]any {
	if c == nil {
		return nil
	}
	e := map[string]any{"endpoints": c.Endpoints, "name": c.Name, "prefix": c.Prefix, "lease": c.Lease.String()}
	if c.URL != "" {
		e["url"] = c.URL
	}
	c.Files.addEffective(e)
	return e
}
