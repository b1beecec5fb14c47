// Takes the next step of a job in bulk. Without scripts, the form's own button does.
document.getElementById("next-step")?.requestSubmit();
