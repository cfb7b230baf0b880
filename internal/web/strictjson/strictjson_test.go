package strictjson_test

import (
	"cmp"
	"encoding/json"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/web/strictjson"
)

type sample struct {
	Name  string  `json:"name"`
	Sizes []int64 `json:"sizes"`
}

func read(text string) (s sample, err error) {
	r := strictjson.NewReader([]byte(text))
	err = r.Object(strictjson.Fields{Required: []string{"name"}, Optional: []string{"sizes"}}, func(name string) (err error) {
		if name == "name" {
			s.Name, err = r.Text()
			return err
		}
		s.Sizes = []int64{}
		return r.Array(func() error {
			n, err := r.Int()
			s.Sizes = append(s.Sizes, n)
			return err
		})
	})
	return s, cmp.Or(err, r.End())
}

var refused = map[string]string{
	``:                                  "the body must be a JSON object",
	`{}`:                                `the body lacks the field "name"`,
	`{"Name":"a"}`:                      `the body has the unknown field "Name"; it takes name, sizes`,
	`{"name":"a","n\u0061me":"b"}`:      `the body has the field "name" twice`,
	`{"name":null}`:                     "name must be a string",
	`{"name":"\ud83d"}`:                 "name is not valid Unicode",
	`{"name":"\\ufffd\ud83d"}`:          "name is not valid Unicode",
	"{\"name\":\"\xff\"}":               "name is not valid Unicode",
	"{\"name\":\"\n\"}":                 "name is no valid JSON string",
	`{"name":"a\`:                       "name is not valid JSON",
	`{"name":"a",}`:                     "the body is not valid JSON, at byte 12",
	`{"name":"a"}{}`:                    "the body is not valid JSON, at byte 12",
	`{"name":"a" "sizes":[]}`:           "the body is not valid JSON",
	`{"sizes":[1 2]}`:                   "sizes is not valid JSON",
	`{"sizes":[1,]}`:                    "sizes[1] must be a whole number",
	`{"sizes":[1,1.0]}`:                 "sizes[1] must be a whole number",
	`{"sizes":[1e3]}`:                   "sizes[0] must be a whole number",
	`{"sizes":[-01]}`:                   "sizes[0] must be a whole number",
	`{"sizes":["1"]}`:                   "sizes[0] must be a whole number",
	`{"sizes":[9223372036854775808]}`:   "sizes[0] must be a whole number",
	`{"sizes":[-9223372036854775809]}`:  "sizes[0] must be a whole number",
	`{"sizes":{"name":"a"},"name":"a"}`: "sizes must be an array",
}

func TestRefusals(t *testing.T) {
	for text, want := range refused {
		_, err := read(text)
		assert.ErrorContains(t, err, want, text)
	}
}

// What is accepted means the same to encoding/json.
func FuzzAgreesWithEncodingJSON(f *testing.F) {
	for text := range refused {
		f.Add(text)
	}
	f.Add(" {\t\"sizes\" : [ 0 , -0, 9223372036854775807 ] ,\r\n\"name\":\"\\ud83d\\ude00\\uFFFD\\\\\"} ")
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := read(text); err == nil {
			var want sample
			require.NoError(t, json.Unmarshal([]byte(text), &want))
			assert.Equal(t, want, got)
			assert.True(t, utf8.ValidString(text))
		}
	})
}

func FuzzReadsWhatEncodingJSONWrites(f *testing.F) {
	f.Add("a/\"b\"\\ <\ufffd> \\ufffd 你好 😀\x00", int64(-1<<63))
	f.Fuzz(func(t *testing.T, name string, size int64) {
		want := sample{string([]rune(name)), []int64{size}}
		text, err := json.Marshal(want)
		require.NoError(t, err)
		got, err := read(string(text))
		require.NoError(t, err)
		assert.Equal(t, want, got)
	})
}
