// Package browsertest drives headless Chromium for tests, through the WebDriver
// protocol. The browser can reach nothing but loopback.
package browsertest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
)

// Keys for [Browser.Press].
const (
	Tab   = "\ue004"
	Enter = "\ue007"
)

type object = map[string]any

// A Browser is a Chromium that ends with its test.
type Browser struct {
	tb     testing.TB
	url    string
	client *http.Client
}

// Start skips the test without Chromium, as [servertest.Binary] does.
func Start(tb testing.TB) *Browser {
	tb.Helper()
	chromium := servertest.Binary(tb, "chromium", "chromium")
	port := strconv.Itoa(servertest.FreePort(tb))
	driver := exec.Command(servertest.Binary(tb, "chromedriver", "chromium-driver"), "--port="+port)
	servertest.DieWithParent(driver)
	require.NoError(tb, driver.Start())
	tb.Cleanup(func() {
		_ = driver.Process.Kill() // fails only if it has exited
		_ = driver.Wait()
	})
	b := &Browser{tb, "http://127.0.0.1:" + port, &http.Client{Timeout: 3 * time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}}
	servertest.Await(tb, "chromedriver to start", func() error { return b.try(http.MethodGet, "/status", nil, nil) })

	args := []string{
		"--headless", "--disable-gpu", "--disable-dev-shm-usage", "--hide-scrollbars", "--no-first-run",
		"--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--remote-debugging-pipe", // so that it ends with the driver
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // without which it does not start
	}
	var session struct{ SessionID string }
	b.post("/session", object{"capabilities": object{"alwaysMatch": object{
		"goog:chromeOptions": object{"binary": chromium, "args": args},
		"goog:loggingPrefs":  object{"browser": "WARNING"},
	}}}, &session)
	b.url += "/session/" + session.SessionID
	tb.Cleanup(func() { assert.NoError(tb, b.try(http.MethodDelete, "", nil, nil)) })
	return b
}

// For returns the same browser for a subtest, which spares it the time of a start.
func (b *Browser) For(tb testing.TB) *Browser { return &Browser{tb, b.url, b.client} }

func (b *Browser) try(method, path string, params object, result any) error {
	var body bytes.Buffer
	if params != nil {
		if err := json.NewEncoder(&body).Encode(params); err != nil {
			return err
		}
	}
	req, err := http.NewRequest(method, b.url+path, &body)
	if err != nil {
		return err
	}
	resp, err := b.client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	var answer struct{ Value json.RawMessage }
	switch err := json.NewDecoder(resp.Body).Decode(&answer); {
	case err != nil:
		return err
	case resp.StatusCode != http.StatusOK:
		return fmt.Errorf("%s: %.300s", path, answer.Value)
	case result == nil:
		return nil
	}
	return json.Unmarshal(answer.Value, result)
}

func (b *Browser) post(path string, params object, result any) {
	b.tb.Helper()
	require.NoError(b.tb, b.try(http.MethodPost, path, params, result))
}

// Open loads a page.
func (b *Browser) Open(url string) { b.post("/url", object{"url": url}, nil) }

// Reload loads the page again.
func (b *Browser) Reload() { b.post("/refresh", object{}, nil) }

// Resize sets the size of the page, in CSS pixels.
func (b *Browser) Resize(width, height int) {
	b.post("/goog/cdp/execute", object{"cmd": "Emulation.setDeviceMetricsOverride", "params": object{
		"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600,
	}}, nil)
}

// Press types keys into whatever has the focus.
func (b *Browser) Press(keys string) {
	var actions []object
	for _, key := range keys {
		actions = append(actions, object{"type": "keyDown", "value": string(key)}, object{"type": "keyUp", "value": string(key)})
	}
	b.post("/actions", object{"actions": []object{{"type": "key", "id": "keyboard", "actions": actions}}}, nil)
}

// Click clicks the first element that matches an XPath, and waits for the page that
// this loads.
func (b *Browser) Click(xpath string) {
	b.tb.Helper()
	var found map[string]string // of one entry, whose value is the element's id
	b.post("/element", object{"using": "xpath", "value": xpath}, &found)
	b.Eval("window.beforeClick = true")
	for _, id := range found {
		b.post("/element/"+id+"/click", object{}, nil)
	}
	b.Await("!window.beforeClick")
}

// Eval returns the value of a JavaScript expression, as text. It fails the test
// if the page has opened a dialog.
func (b *Browser) Eval(expression string) (value string) {
	b.tb.Helper()
	require.NoError(b.tb, b.eval(expression, &value))
	return value
}

func (b *Browser) eval(expression string, value *string) error {
	return b.try(http.MethodPost, "/execute/sync", object{"script": "return String(" + expression + ")", "args": []any{}}, value)
}

// Text returns what the first element that matches a selector shows.
func (b *Browser) Text(selector string) string {
	b.tb.Helper()
	return b.Eval(fmt.Sprintf("document.querySelector(%q).innerText", selector))
}

// Await waits until a page has loaded on which a JavaScript expression is true.
func (b *Browser) Await(expression string) {
	b.tb.Helper()
	servertest.Await(b.tb, expression, func() error {
		var value string
		if err := b.eval("document.readyState == 'complete' && "+expression, &value); err != nil || value == "true" {
			return err
		}
		return fmt.Errorf("it is %s", value)
	})
}

// Complaints returns the console's warnings and errors since the last call.
func (b *Browser) Complaints() (entries []struct{ Message string }) {
	b.post("/se/log", object{"type": "browser"}, &entries)
	return entries
}

// Screenshot writes what is in view as a PNG file.
func (b *Browser) Screenshot(path string) {
	var png []byte
	require.NoError(b.tb, b.try(http.MethodGet, "/screenshot", nil, &png))
	require.NoError(b.tb, os.WriteFile(path, png, 0o600))
}
