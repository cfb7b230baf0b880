package quotaweb_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/browsertest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

var (
	screenshots = flag.String("screenshots", "", "write pictures of the page to this `folder`; docs/page.png is one")
	height      = flag.Int("height", 1040, "the height of those pictures, in `pixels`")
)

const (
	tab, enter = browsertest.Tab, browsertest.Enter
	plans      = `
default: free
plans:
  free: [100 files/day, 5 GiB/day, 50 GiB/30 days]
  pro: [100 GiB/day, 1 TiB/month]
users: {"42": pro, studio-9: pro, "77": [3 files/day, 20 GB/day], small: [100 KB/day]}`
)

// search uses the keyboard alone, from the top of a page.
func search(b *browsertest.Browser, user string) {
	b.Press(tab + tab + user + enter)
	b.Await(fmt.Sprintf("new URLSearchParams(location.search).get('user') == %q", user))
}

// follow presses Tab as far as a link or other control, and then Enter.
func follow(t *testing.T, b *browsertest.Browser, text string) {
	for range 40 {
		if b.Press(tab); b.Eval("document.activeElement.innerText") == text {
			b.Press(enter)
			return
		}
	}
	t.Fatalf("Tab does not reach %q", text)
}

// fits checks the page at the widths of a desktop and a small phone.
func fits(t *testing.T, b *browsertest.Browser, name string) {
	for _, width := range []int{320, 960} {
		b.Resize(width, *height)
		assert.Equal(t, "false", b.Eval(fmt.Sprintf(
			"document.documentElement.scrollWidth > %d || [...document.querySelectorAll('section')].some(s => s.scrollWidth > s.clientWidth)", width)),
			"%s scrolls sideways at %d", name, width)
		if *screenshots != "" {
			b.Screenshot(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, width)))
		}
	}
}

// A scene is a browser, and a service on a real Redis with the page at url.
type scene struct {
	site
	b     *browsertest.Browser
	url   string
	redis *redistest.Server
	proxy *redistest.Proxy
}

func TestInABrowser(t *testing.T) {
	browser := browsertest.Start(t)
	for name, story := range map[string]func(*testing.T, scene){
		"keyboard": searchForAUser, "markup": usersStayText, "down": storeIsDown,
		"periods": eachPeriodHasItsFigures, "place": aLinkKeepsThePlace, "empty": emptyStore, "midnight": justAfterMidnight,
		"zone": zoneIsRecordedLater, "returns": roomReturns, "holds": holdsTakeTheRoom, "slip": mistypedID,
		"damage": damagedCounter, "ttl": shortTTL,
	} {
		t.Run(name, func(t *testing.T) {
			s := scene{b: browser.For(t), redis: redistest.Start(t)}
			s.proxy = redistest.StartProxy(s.redis)
			s.b.Resize(960, 790)
			s.start(t, quota.RedisOptions{TTL: monthTTL, RetryFor: time.Minute})
			story(t, s)
			for _, complaint := range s.b.Complaints() {
				assert.Regexp(t, "status of (400|503)", complaint.Message)
			}
			s.b.Open("about:blank")
		})
	}
}

func (s *scene) start(t *testing.T, opts quota.RedisOptions) {
	s.site = newSite(t, quotatest.RedisStore(t, s.proxy.Client(), opts), plans)
	s.url = s.serve()
}

// open loads the page, and again while a busy machine keeps the store from answering.
func (s scene) open(query string) {
	s.b.Open(s.url + query)
	s.settle()
}

func (s scene) settle() {
	waiting := regexp.MustCompile("scan is under way|did not answer in time")
	servertest.Await(s.t, "the store to answer", func() error {
		text := s.b.Text("main")
		if !waiting.MatchString(text) {
			return nil
		}
		s.b.Reload()
		return fmt.Errorf("the page says %q", text)
	})
}

// click follows the link or button with some text, inside the element with an id.
func (s scene) click(id, text string) {
	s.b.Click(fmt.Sprintf("//*[@id=%q]//*[self::a or self::button][.=%q]", id, text))
	s.settle()
}

func searchForAUser(t *testing.T, s scene) {
	b := s.b
	random := rand.New(rand.NewPCG(1, 2))
	for i, user := range []string{"42", "studio-9", "alice", "1093", "007", "bob"} {
		for ago := range 30 {
			files := 1 + random.Int64N(int64(1500-25*ago))/int64(1+i*i*3)
			s.add(user, ago, files, files*(12<<20))
		}
	}
	s.add("77", 0, 2, 3e9)
	s.add("77", 3, 3, 7e9)
	s.add("77", 9, -1, -2e9)
	_, err := s.client.Reserve(t.Context(), "77", quotatest.Usage(1, 5e8))
	require.NoError(t, err)

	s.open("")
	s.clock.Advance(2 * time.Minute)
	s.open("")
	assert.Equal(t, "Figures from 2026-03-01 12:00 UTC, 2 minutes ago.", b.Text("#age"))
	assert.Equal(t, "30", b.Eval("[...document.querySelectorAll('rect')].filter(r => r.getBoundingClientRect().height > 0).length"))
	assert.Regexp(t, `^1\s+42\s.*GiB.*% of 100 GiB/day`, b.Text("#top tbody"))
	assert.Equal(t, "0", b.Eval("performance.getEntriesByType('resource').length"))
	fits(t, b, "overview")
	follow(t, b, "Files")
	b.Await("document.body.innerText.includes('Top users by files')")

	s.open("")
	search(b, "77")
	assert.Regexp(t, `3 files/day\s+no room left\s+Used\s+2 files\s+Held\s+1 file\s+Left\s+0 files\s+Returns next\s+1 file at 2026-03-01 12:05 UTC`, b.Text("#limits"))
	assert.Equal(t, "100", b.Eval("document.querySelector('meter').value"))
	assert.Regexp(t, `Left\s+16.5 GB`, b.Text("#limits"))
	assert.Regexp(t, `12:05 UTC\s+476.8 MiB\s+1`, b.Text("#holds"))
	fits(t, b, "user")
	follow(t, b, "Each day's figures")
	assert.Regexp(t, `(?s)2026-03-01\s+2.8 GiB\s+3,000,000,000\s+2.*2026-02-20\s+-1.9 GiB\s+-2,000,000,000\s+-1`, b.Text("#period"))
	fits(t, b, "days")
}

func usersStayText(t *testing.T, s scene) {
	b := s.b
	shown := map[string]string{"new\nline\u202e": `new\nline\u202e`}
	for _, user := range []string{"<script>", "<script>alert(1)</script>", `"><img src=x>`, "a&by=files#c+d %41", "../..", "007", strings.Repeat("W", 256)} {
		shown[user] = user
	}
	for user := range shown {
		s.add(user, 0, 1, 1000)
	}
	const markup = "document.querySelectorAll('script, img').length"
	s.open("")
	assert.Equal(t, "0", b.Eval(markup))
	fits(t, b, "markup")
	search(b, "<script>")
	assert.Equal(t, "<script> · quota", b.Eval("document.title"))

	for _, text := range shown {
		s.open("")
		b.Click("//a[.='" + text + "']")
		s.settle()
		assert.Equal(t, "User "+text, b.Text("h1"))
		assert.Regexp(t, `Used\s+1 file`, b.Text("#limits"), text)
		assert.Equal(t, "0", b.Eval(markup))
	}
}

// The store would go on trying for a minute, so a page that says why has not waited for it.
func storeIsDown(t *testing.T, s scene) {
	b := s.b
	s.add("alice", 0, 1, 1000)
	s.proxy.SetDown(true)
	b.Open(s.url)
	assert.Regexp(t, `^Cannot read the store\. .+`, b.Text("[role=alert]"))
	assert.NotContains(t, b.Text("main"), "Nothing is counted")
	fits(t, b, "down")
	search(b, "alice")
	assert.Regexp(t, `^Cannot show this user\. .*(unavailable|did not answer)`, b.Text("[role=alert]"))

	s.proxy.SetDown(false)
	servertest.Await(t, "the store to be back", func() error {
		if b.Open(s.url); !strings.Contains(b.Text("main"), "alice") {
			return fmt.Errorf("the page says %q", b.Text("main"))
		}
		return nil
	})

	s.redis.Hang()
	defer s.redis.Resume()
	s.clock.Advance(time.Hour)
	b.Open(s.url)
	assert.Regexp(t, `(?s)did not answer in time.*60 minutes ago.*alice`, b.Text("main"), "the old figures stay")
}
