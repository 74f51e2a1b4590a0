package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAPITable(t *testing.T) {
	for table, want := range map[string]string{
		`listen = "*:9000"`: "192.0.2.11:9000 []",
		`listen = "::1"`:    "[::1]:8008 []",
		`allowlist = ["10.0.0.0/8", "::ffff:10.1.1.1", "::1"]`: "[10.0.0.0/8 10.1.1.1/32 ::1/128]",
		`allowlist = []`:                                  "remove the line",
		`allowlist = ["db1"]`:                             "entry 1 must be an IP address",
		`username = "a"`:                                  "go together",
		`username = "a:b"`:                                "cannot hold a ':'",
		`key_file = "k"`:                                  "go together",
		`client_ca_file = "c"`:                            "needs TLS",
		`require_client_cert = true`:                      "needs api.client_ca_file",
		"username = 'a'\npassword_file = '/data/p'":       "is inside postgres.data_dir",
		"username = 'a'\npassword_file = 'absent'":        "api.password_file: ",
		"cert_file = 'pgha.toml'\nkey_file = 'pgha.toml'": "in PEM",
	} {
		path := filepath.Join(t.TempDir(), "pgha.toml")
		if err := os.WriteFile(path, []byte("name = 'n1'\nadvertise = '192.0.2.11'\n[postgres]\ndata_dir = '/data'\n[api]\n"+table), 0o600); err != nil {
			t.Fatal(err)
		}
		n, err := Load(path)
		if err == nil {
			_, err = n.API.ReadAccess()
		}
		if got := fmt.Sprint(n.APIAddress(), " ", n.API.Allowlist, " ", err); !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", table, got, want)
		}
	}
}

func TestTheAPIBindsWhereTheClusterPortDoes(t *testing.T) {
	n := Node{Advertise: "198.51.100.1:7432", Listen: "0.0.0.0:7432"}
	if err := n.completeAPI(); err != nil || n.API.Listen != "0.0.0.0:8008" || n.APIAddress() != "198.51.100.1:8008" {
		t.Errorf("binds %s and is reached at %s: %v", n.API.Listen, n.APIAddress(), err)
	}
}

func TestAnAPIPasswordHasNoSpaceAroundIt(t *testing.T) {
	for content, want := range map[string]string{"\uFEFFopen sesame\r\n": "open sesame<nil>", "sesame \n": "ends with a space", " \n": "ends with a space"} {
		path := filepath.Join(t.TempDir(), "password")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if access, err := (API{PasswordFile: path}).ReadAccess(); !strings.Contains(fmt.Sprint(access.Password, err), want) {
			t.Errorf("%q gives %q, %v", content, access.Password, err)
		}
	}
}
