/* Headless Chromium, driven through chromedriver's WebDriver protocol. Any error fails the test. */
#ifndef TESTS_SITES_BROWSER_H
#define TESTS_SITES_BROWSER_H

#include "tests/support/suite.h"

/* Starts a browser with an empty profile, after test_home_new(), which sees that it ends with the test. */
void browser_start(void);
void browser_quit(void);

/* Each of these returns once the page that it leads to has loaded. Selectors are CSS. */
void browser_go(const char *url);
void browser_back(void);
void browser_reload(void);
void browser_follow(const char *selector);

void browser_type(const char *selector, const char *text);

/* The result of a JavaScript expression, as text. */
const char *browser_evaluate(const char *expression);

/* The text of every element that matches, joined with '|'. */
const char *browser_texts(const char *selector);

/* The current tab, a new blank one, and making one current. */
const char *browser_tab(void);
const char *browser_new_tab(void);
void browser_switch(const char *tab);

#endif
