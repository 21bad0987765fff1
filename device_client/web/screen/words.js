// What the page tells the walker: a heading, what to do, and sometimes a button or a link.

const TRUST = { link: { href: "/trust", label: "Install the certificate" } };
const MOBILE_DATA = [
  "This phone is using mobile data",
  "Turn mobile data off, and join the site's Wi-Fi. If the phone says that it has no Internet, choose to stay connected.",
];

/** What the consent says becomes of the camera's pictures. */
export const PICTURES = {
  unrecorded: "The site's computers look at the pictures. What they find is kept, but the pictures are not.",
  recorded: "The site's computers look at the pictures, and the pictures are kept.",
};

/** These fill the screen. */
export const MESSAGES = {
  loading: ["Starting…", ""],
  unenrolled: ["Scan your QR code", "The operator has one for you. Point your camera at it and open its link."],
  "bad-link": ["This link is incomplete", "Scan your QR code again, or ask the operator for a new one."],
  newer: ["This page is out of date", "Close all of its tabs, then scan your QR code again near the operator."],
  "too-old": ["This browser is too old", "Update it, or use Safari from iOS 16.4 or a recent Chrome."],
  insecure: ["This address is not secure", "Scan your QR code again. Its address begins with https."],
  "no-storage": ["This page cannot keep anything", "Allow cookies and site data for this page, then reload it."],
  broken: ["Something went wrong", "Reload the page. If it happens again, show the operator this:"],
  unreachable: ["Cannot reach the operator's computer", "Join the site's Wi-Fi, with mobile data off. This page keeps trying."],
  "mobile-data": MOBILE_DATA,
  unsuitable: ["This code is not for a phone", "Show the operator this:"],
  revoked: [
    "Your code is no longer valid",
    "The operator has cancelled it, and nothing is being recorded. Ask for a new QR code.",
  ],
  "other-tab": ["Open in another tab", "Only one tab can take part. Use the other one, or close it to go on here."],
  leaving: ["Withdrawing…", "Recording has stopped."],
  told: [
    "You have withdrawn",
    "This phone has forgotten the walk. The operator has been asked to erase it; to make sure, give them this name:",
  ],
  untold: [
    "You have withdrawn",
    "This phone has forgotten the walk, but could not reach the operator. To have it erased, give them this name:",
  ],
};

/** These stand above the figures, or above the consent. */
export const ADVICE = {
  "storage-full": ["This phone's storage is full", "Delete something to make room. Nothing is sent until then."],
  "storage-failed": ["This page cannot save its work", "Reload it. If that does not help, leave private browsing."],
  untrusted: ["This phone does not trust the site yet", "It cannot reach the nodes until it does.", TRUST],
  "code-refused": ["The nodes refuse your code", "If this lasts a minute, ask the operator for a new QR code."],
  "code-in-use": [
    "Your code is in use on another device",
    "Only one can take part with it. Stop the other, or ask the operator for a QR code of your own.",
  ],
  refused: ["The node will not start your walk", "Show the operator this:"],
  "no-room": ["The nodes are full", "Wait here, and tell the operator. This page keeps trying."],
  offline: ["No network", "Join the site's Wi-Fi again. Your readings are kept, and sent when it is back."],
  "mobile-data": [MOBILE_DATA[0], `${MOBILE_DATA[1]} Your readings are kept.`],
  "no-coverage": ["Out of range", "Walk back towards a node. Your readings are kept, and sent when one answers."],
  "no-answer": [
    "No node answers",
    "Check that you are on the site's Wi-Fi with mobile data off, and that its certificate is installed. Your readings are kept.",
    TRUST,
  ],
  firefox: [
    "No node answers this browser",
    "Firefox cannot connect to most nodes. Use Chrome, or turn off network.http.http2.websockets in about:config.",
  ],
  "state-unreachable": [
    "The nodes that hold your totals do not answer",
    "Your readings are kept until one does. If this lasts, tell the operator.",
  ],
  "state-lost": [
    "Your results are no longer exact",
    "Nodes failed, and your totals started again. Tell the operator.",
  ],
  dropping: ["Readings are being lost", "The phone can hold no more. Walk back towards a node."],
  "spool-full": ["Some measurements were lost", "The recorder was out of reach for too long. Tell the operator."],
  "location-denied-ios": [
    "Location is blocked",
    "In Settings, open Privacy & Security, Location Services, Safari Websites. " +
      "Choose While Using and Precise Location. Then reload, and tap Allow.",
  ],
  "location-denied": [
    "Location is blocked",
    "Tap the icon beside the address, then Permissions, and allow Location. Check that the phone's own Location is on.",
  ],
  "no-fix": ["No GPS position", "Stand in the open for a moment. Check that the phone's Location is on, and precise."],
  "camera-asking": ["Waiting for the camera", "Tap Allow when the phone asks. If it does not ask, reload the page."],
  "camera-denied-ios": [
    "The camera is blocked",
    "Reload the page, and tap Allow. If it does not ask, allow Camera in Safari's Website Settings.",
  ],
  "camera-denied": [
    "The camera is blocked",
    "Tap the icon beside the address, then Permissions, and allow Camera. Then reload.",
  ],
  "camera-busy": ["The camera is busy", "End any call, and close other apps that use it. This page keeps trying."],
  "camera-missing": ["No camera was found", "If it plugs in, plug it in again. This page keeps trying."],
  "motion-needs-tap": [
    "Your steps are not being counted",
    "The phone wants to ask you first.",
    { button: { tap: "allow-motion", label: "Allow motion" } },
  ],
  "motion-denied-ios": [
    "Motion is blocked",
    "Swipe Safari away in the app switcher, open this page again, and tap Allow when it asks.",
  ],
  "motion-denied": [
    "Motion is blocked",
    "In the browser's Settings, open Site settings, allow Motion sensors, then reload.",
  ],
  "motion-silent": [
    "No motion is coming in",
    "In the browser's Settings, open Site settings, allow Motion sensors, then reload.",
  ],
  "wake-needs-tap": [
    "The screen may turn itself off",
    "That pauses the walk. The phone needs one tap from you.",
    { button: { tap: "keep-awake", label: "Keep the screen on" } },
  ],
  "may-sleep": ["The screen may turn itself off", "That pauses the walk. Turn off battery saving, or auto-lock."],
};
